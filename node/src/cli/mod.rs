//! The command line. Results go to standard output, logs and progress to standard error.

mod amend;
mod backup;
mod clients;
mod demo;
mod found;
mod genesis;
mod help;
mod load;
mod mana;
mod operators;
mod run;
mod scenario;
mod testnet;
mod verify;
mod votes;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use fpc_proto::mana::Weights;

use fpc_daemon::files::{genesis::Genesis, home::Home};

/// Fast Probabilistic Consensus with weighted votes
#[derive(Parser)]
#[command(name = "fpcd", version = crate::VERSION)]
enum Command {
    /// Watch a testnet settle a double spend, round by round
    Demo(demo::Demo),
    /// Run a network on this machine, start it again, or write it for Docker
    Testnet(testnet::TestnetArgs),
    /// Run a fault scenario, and check safety and its expectations
    Scenario(scenario::Scenario),
    /// Search generated scenarios for a violation of safety
    Explore(scenario::Explore),
    /// Create a node
    Init(Box<operators::Init>),
    /// Run a node
    Run(Box<run::Run>),
    /// Print a node's peer id
    Id(HomeArg),
    /// Check a stopped node's database, and give its free space back
    Compact(HomeArg),
    /// Save a running or stopped node, or check a backup
    Backup(backup::Backup),
    /// Put a backup's database in place of a stopped node's, and add the files that its home lacks
    Restore {
        /// The backup; - is standard input
        file: PathBuf,
        #[command(flatten)]
        home: HomeArg,
    },
    /// Submit a vote to a running node, or show one
    Vote(votes::Vote),
    /// List a running node's votes
    Votes(votes::Votes),
    /// Show who has won a coin or another spend
    Spend(votes::Spend),
    /// Follow a running node's decisions and other events
    Events(votes::Events),
    /// Give a testnet two rival votes, and show which one wins
    DoubleSpend(votes::DoubleSpend),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Show a running node's round and health
    Status(clients::Connection),
    /// Show a running node's peers
    Peers(clients::Connection),
    /// Exit with 0 if a node is alive
    Health(clients::Connection),
    /// Keep submitting votes to running nodes, and with --rate report throughput and latency
    Load(load::Load),
    /// Generate the beacon committee's key, together with the other operators
    #[command(subcommand)]
    Dkg(operators::Dkg),
    /// Found a network together with the other operators
    Found(Box<found::Found>),
    /// Approve a change of a live network's period, parameters, rules, beacon or keys
    Amend(Box<amend::Amend>),
    /// Move a node to a new key
    #[command(subcommand)]
    Key(amend::Key),
    /// Write the genesis file of a new network
    Genesis(genesis::NewGenesis),
    /// Simulate votes, and report how often they fail
    Sim(Box<fpc_sim::cli::SimArgs>),
    /// Recommend parameters for a mana table, and say what they cost
    Plan(fpc_sim::cli::PlanArgs),
    /// Redraw the paper's figures
    Figures(fpc_sim::cli::FiguresArgs),
    /// Work with mana files
    #[command(subcommand)]
    Mana(ManaCommand),
    /// Work with proofs against berserk nodes
    #[command(subcommand)]
    Proof(ProofCommand),
    /// Work with the certificates of final votes
    #[command(subcommand)]
    Certificate(CertificateCommand),
    /// Work with beacon values
    #[command(subcommand)]
    Beacon(BeaconCommand),
}

#[derive(Subcommand)]
enum ManaCommand {
    /// Print a table as it is read, by rank, with its analysis
    Show(mana::Show),
    /// Print the table that a running node's quorums count by
    Get(clients::Connection),
    /// Give a running node a table; it counts once holders with more than 2/3 have put the same
    Put(clients::PutMana),
}

#[derive(Subcommand)]
enum ProofCommand {
    /// Check an entry of /v1/proofs, or all of them, with no node running
    Verify(verify::VerifyProof),
}

#[derive(Subcommand)]
enum CertificateCommand {
    /// Check the answer of /v1/votes/ID/certificate, with no node running
    Verify(verify::VerifyCertificate),
    /// Name the holders that two contradicting certificates prove dishonest
    Blame(verify::BlameCertificates),
}

#[derive(Subcommand)]
enum BeaconCommand {
    /// Check a beacon signature, and print its randomness
    Verify(verify::VerifyBeacon),
}

#[derive(Args)]
struct HomeArg {
    /// The node's folder
    #[arg(long, env = "FPCD_HOME", value_name = "DIR")]
    home: PathBuf,
}

impl HomeArg {
    fn home(&self) -> Home {
        Home::new(&self.home)
    }
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    say!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "fpcd", &mut script);
    say!("{}", String::from_utf8(script)?.trim_end());
    Ok(())
}

fn load_weights(path: &Path) -> Result<Weights> {
    Ok(fpc_daemon::files::mana::read(path)?.weights().clone())
}

fn load_network(path: &Path) -> Result<fpc_sim::cli::Network> {
    let (Genesis { rules, gossipers, period_ms, .. }, _) = Genesis::read(path)?;
    Ok(fpc_sim::cli::Network { rules, gossipers, period_ms })
}

/// One thread is the cheapest for a node: its work is one long chain of small steps.
fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

pub fn run() -> Result<()> {
    let arguments = votes::spell_out_wait(std::env::args_os().collect());
    let matches = help::grouped(Command::command()).get_matches_from(arguments);
    match Command::from_arg_matches(&matches)? {
        Command::Demo(demo) => block_on(demo.run()),
        Command::Testnet(testnet) => block_on(testnet.run()),
        Command::Scenario(scenario) => block_on(scenario.run()),
        Command::Explore(explore) => explore.run(),
        Command::Init(init) => init.run(),
        Command::Run(run) => block_on(run.run()),
        Command::Id(home) => operators::print_id(&home.home()),
        Command::Compact(home) => operators::compact(&home.home()),
        Command::Backup(backup) => backup.run(),
        Command::Restore { file, home } => backup::restore(&home.home(), &file),
        Command::Mana(ManaCommand::Put(put)) => block_on(put.run()),
        Command::Mana(ManaCommand::Get(connection)) => block_on(connection.print_mana()),
        Command::Vote(vote) => block_on(vote.run()),
        Command::Votes(votes) => block_on(votes.run()),
        Command::Spend(spend) => block_on(spend.run()),
        Command::Events(events) => block_on(events.run()),
        Command::DoubleSpend(double_spend) => block_on(double_spend.run()),
        Command::Completions { shell } => print_completions(shell),
        Command::Status(connection) => block_on(connection.status()),
        Command::Peers(connection) => block_on(connection.peers()),
        Command::Health(connection) => block_on(connection.health()),
        Command::Load(load) => block_on(load.run()),
        Command::Dkg(dkg) => dkg.run(),
        Command::Found(found) => block_on(found.run()),
        Command::Amend(amend) => block_on(amend.run()),
        Command::Key(key) => key.run(),
        Command::Genesis(genesis) => genesis.run(),
        Command::Sim(sim) => sim.run(&load_weights, &load_network),
        Command::Plan(plan) => plan.run(&load_weights, &load_network),
        Command::Figures(figures) => figures.run(&load_weights),
        Command::Mana(ManaCommand::Show(show)) => show.run(),
        Command::Proof(ProofCommand::Verify(verify)) => verify.run(),
        Command::Certificate(CertificateCommand::Verify(verify)) => verify.run(),
        Command::Certificate(CertificateCommand::Blame(blame)) => blame.run(),
        Command::Beacon(BeaconCommand::Verify(verify)) => verify.run(),
    }
}
