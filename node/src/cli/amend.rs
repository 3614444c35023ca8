//! The commands that change a live network's terms and keys.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use fpc_daemon::{
    daemon::{self, Switch},
    dkg::CommitteeFile,
    files::{keys, mana},
    governance::{Backed, Change, Report, Seats},
};
use fpc_proto::{Epoch, NodeId};

use super::{HomeArg, clients::Connection, genesis::read_chain, print_json};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Amend {
    #[command(subcommand)]
    other: Option<Other>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    changes: Changes,
}

#[derive(clap::Args)]
struct Changes {
    #[command(flatten)]
    change: Change,
    /// Take the beacon from the committee.json of an offline key generation
    #[arg(long, value_name = "FILE")]
    committee: Option<PathBuf>,
    /// Take the beacon and the period from the saved answer of a drand relay's /info route
    #[arg(long, value_name = "FILE", conflicts_with_all = ["committee", "round_ms"])]
    drand_info: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Other {
    /// Show what is in force, who has approved which change, and what that waits for
    Show(Connection),
    /// Take this node's approval back
    Withdraw(Connection),
    /// Like the change that this node holds back, though the network may halt under it
    Override(Connection),
    /// End an epoch on a stopped node without a quorum, after a third of the mana is lost for good
    Force(Box<Force>),
}

#[derive(clap::Args)]
struct Force {
    #[command(flatten)]
    home: HomeArg,
    /// The epoch to end, which must be the latest on every node that is left
    #[arg(long)]
    epoch: Epoch,
    /// The next table, with only holders that do the same
    #[arg(long, value_name = "FILE")]
    mana: PathBuf,
    /// Accept what this gives up; without it, the command only says what that is
    #[arg(long)]
    accept_the_risk: bool,
    #[command(flatten)]
    changes: Changes,
}

const RISK: &str = "a forced amendment gives up three things. A decision that only the lost holders knew may be decided otherwise. If they come back, they can go on as a second network. And new nodes and light clients must take the new table on your word. To go ahead, add --accept-the-risk";

impl Changes {
    fn read(self) -> Result<Change> {
        let mut change = self.change;
        change.committee =
            self.committee.as_deref().map(CommitteeFile::read).transpose()?.map(|it| it.committee);
        if let Some((chain, schedule)) = self.drand_info.as_deref().map(read_chain).transpose()? {
            (change.drand, change.round_ms) =
                (Some((chain, schedule.start_ms)), Some(schedule.period_ms));
        }
        Ok(change)
    }
}

fn show(connection: &Connection, answer: serde_json::Value) -> Result<()> {
    if connection.json {
        return print_json(&answer);
    }
    let Report { terms, proposals, epoch, table, is_handing_over, tables } =
        serde_json::from_value(answer)?;
    if let Some((epoch, table)) = epoch.zip(table) {
        say!(
            "in force    epoch {epoch}, with the mana table {table:.12}; `fpcd mana get` prints it"
        );
    }
    say!(
        "terms       {} ms rounds, amended {} times; --json shows all",
        terms["period_ms"],
        terms["amended"]
    );
    if is_handing_over {
        say!("waiting     the handover to that epoch is under way");
    } else if proposals.is_empty() && !tables.iter().any(|it| it.approved_here) {
        say!("No amendment is pending.");
    }
    for Backed { digest, summary, approved_here, approved_by, mana, not_yet, waits_for } in
        proposals.into_iter().chain(tables)
    {
        say!("amendment   {digest:.12}: {}", summary.escape_debug());
        let here = if approved_here { "this one included" } else { "not this one" };
        say!(
            "approved    by {} nodes with {:.1}% of the mana, {here}",
            approved_by.len(),
            mana * 100.0
        );
        not_yet.iter().for_each(|node| say!("not yet     {node}"));
        waits_for.iter().for_each(|why| say!("waiting     {why}"));
    }
    Ok(())
}

/// `None` withdraws the approval.
async fn approve(connection: Connection, change: Option<Change>) -> Result<()> {
    let (change, mut answer) = (change.map(serde_json::to_value).transpose()?, Default::default());
    for client in connection.clients()? {
        answer = client.amend(change.as_ref()).await?;
    }
    show(&connection, answer)
}

impl Amend {
    pub async fn run(self) -> Result<()> {
        match (self.other, self.changes.read()?) {
            (Some(Other::Force(force)), _) => force.run(),
            (Some(Other::Withdraw(to)), _) => approve(to, None).await,
            (Some(Other::Override(to)), _) => {
                let mut answer = Default::default();
                for client in to.clients()? {
                    answer = client.override_checks().await?;
                }
                show(&to, answer)
            }
            (Some(Other::Show(to)), _) => show(&to, to.client()?.amendment().await?),
            (None, change) if change != Change::default() => {
                approve(self.connection, Some(change)).await
            }
            (None, _) => show(&self.connection, self.connection.client()?.amendment().await?),
        }
    }
}

impl Force {
    fn run(self) -> Result<()> {
        let (table, change) = (mana::read(&self.mana)?, self.changes.read()?);
        ensure!(self.accept_the_risk, RISK);
        let digest = daemon::force(&self.home.home(), self.epoch, table, &change)?;
        eprintln!(
            "Forced. The next epoch begins once all its holders run. Each must have seen this digest:"
        );
        say!("{digest}");
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Reshare {
    #[command(flatten)]
    seats: Seats,
    #[command(flatten)]
    connection: Connection,
}

impl Reshare {
    pub async fn run(self) -> Result<()> {
        approve(self.connection, Some(Change { seats: Some(self.seats), ..Change::default() }))
            .await
    }
}

#[derive(clap::Subcommand)]
pub enum Key {
    /// Make the node's next key, and print its peer id
    New(HomeArg),
    /// Move a stopped node to that key; a running one does so by itself once its move has passed
    Switch {
        #[command(flatten)]
        home: HomeArg,
        /// Do not wait for the move and its handover, which may still need the old key
        #[arg(long)]
        now: bool,
        /// Undo a switch that came before its move, and go back to this id
        #[arg(long, value_name = "OLD", conflicts_with = "now")]
        back: Option<NodeId>,
    },
}

impl Key {
    pub fn run(self) -> Result<()> {
        match self {
            Self::New(home) => {
                let old = keys::read_node_key(&home.home().node_key())?;
                let new = keys::read_or_create_node_key(&home.home().next_key())?;
                let (old, new) = (NodeId::of(&old), NodeId::of(&new));
                eprintln!(
                    "Have each operator run `fpcd amend --move {old}={new}`. The next peer id is:"
                );
                say!("{new}");
            }
            Self::Switch { home, back: Some(old), .. } => {
                daemon::switch_back(&home.home(), old)?;
                eprintln!("Switched back. Start the node under this id:");
                say!("{old}");
            }
            Self::Switch { home, now, back: None } => {
                let (step, new) = match daemon::switch_key(&home.home(), now)? {
                    Switch::Done(new) => ("Switched. Start the node", new),
                    Switch::Unconfirmed { old, new } => {
                        eprintln!(
                            "This node has not seen its move pass. If the move still needs the old key, run `fpcd key switch --back {old}`."
                        );
                        ("Switched. Start the node", new)
                    }
                    Switch::AfterHandover(new) => (
                        "The handover may still need the old key, so the node switches by itself once that has ended. Start it",
                        new,
                    ),
                };
                eprintln!(
                    "{step}. When it is ready under this id, take a new backup and destroy retired-*.key:"
                );
                say!("{new}");
            }
        }
        Ok(())
    }
}
