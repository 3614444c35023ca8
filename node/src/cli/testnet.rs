use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, ensure};
use fpc_lab::adversary::Script;

use fpc_daemon::{
    files::{
        genesis::Parameters,
        mana,
        text::{self, Access},
    },
    signals::Stop,
    testnet::{HONEST, LISTING, Listed, Listing},
};
use fpc_testnet::{MAX_NODES, Node, Plan, Testnet, compose};

#[derive(clap::Args)]
pub struct TestnetArgs {
    /// Where to write the homes and testnet.json; a testnet that is there already starts again
    #[arg(long)]
    dir: PathBuf,
    #[arg(long, default_value_t = 10)]
    nodes: usize,
    /// The Zipf exponent of the honest nodes' mana; 0 makes all equal
    #[arg(long, default_value_t = 0.0, value_name = "S")]
    zipf: f64,
    /// A list of amounts, one a line: the heaviest N run, and the rest are in the table but away
    #[arg(long, value_name = "FILE", conflicts_with_all = ["zipf", "compose"])]
    weights: Option<PathBuf>,
    /// The length of a round [default: 500, or more with many nodes for this machine's cores]
    #[arg(long, value_name = "MS")]
    round_ms: Option<u64>,
    /// How many of the first nodes run the beacon; a majority of them must be up [default: 5]
    #[arg(long, value_name = "C")]
    committee: Option<usize>,
    /// COUNT of the nodes follow this strategy, each with 1/N of the mana; can be repeated
    #[arg(long, value_name = "STRATEGY:COUNT", value_parser = parse_adversary)]
    adversary: Vec<(Script, usize)>,
    /// Connect over QUIC instead of TCP
    #[arg(long)]
    quic: bool,
    /// Write DIR/compose.yaml for Docker instead of running processes
    #[arg(long)]
    compose: bool,
    /// Let that project build the image from this checkout, given relative to DIR
    #[arg(long, requires = "compose", value_name = "DIR")]
    build_from: Option<String>,
    #[arg(long, hide = true, conflicts_with = "compose")]
    for_containers: bool,
    #[command(flatten)]
    parameters: Parameters,
}

fn parse_adversary(text: &str) -> Result<(Script, usize), String> {
    let (strategy, count) = match text.rsplit_once(':') {
        Some((_, rest)) if text.starts_with("exec:") && rest.parse::<usize>().is_err() => {
            (text, "1")
        }
        parts => parts.unwrap_or((text, "1")),
    };
    let count = count.parse().ok().filter(|count| *count <= MAX_NODES);
    Ok((strategy.parse()?, count.ok_or("expected STRATEGY:COUNT, such as berserk:2")?))
}

/// This command's own flags, less those that say where and how to write the project.
fn plan_flags() -> Vec<String> {
    let mut flags = Vec::new();
    let mut arguments =
        std::env::args_os().skip(2).map(|argument| argument.to_string_lossy().into_owned());
    while let Some(argument) = arguments.next() {
        match argument.split_once('=').map_or((&*argument, false), |(name, _)| (name, true)) {
            ("--dir" | "--build-from", false) => _ = arguments.next(),
            ("--dir" | "--build-from" | "--compose", _) => {}
            _ => flags.push(argument),
        }
    }
    flags
}

impl TestnetArgs {
    pub async fn run(self) -> Result<()> {
        let strategies: Vec<_> = self
            .adversary
            .iter()
            .flat_map(|(script, count)| vec![script.clone(); *count])
            .collect();
        let runs_programs = strategies.iter().any(|script| script.program.is_some());
        ensure!(
            !(runs_programs && self.compose),
            "the image has no programs, so --compose takes no exec:COMMAND"
        );
        let honest = self.nodes.saturating_sub(strategies.len());
        let mut plan = Plan {
            zipf: self.zipf,
            committee: self.committee,
            adversaries: (honest..).zip(strategies.clone()).collect(),
            quic: self.quic,
            parameters: self.parameters,
            ..Plan::new(self.nodes, self.round_ms.unwrap_or(Plan::default_round_ms(self.nodes)))
        };
        if let Some(file) = &self.weights {
            plan = plan.with_weights(mana::read_amounts(file)?)?;
        }
        plan.validate()?;
        if self.compose {
            let file = self.dir.join("compose.yaml");
            ensure!(
                !file.exists(),
                "{} exists already; remove it or choose another --dir",
                file.display()
            );
            text::write(
                &file,
                &compose::project(&plan, &plan_flags(), self.build_from.as_deref())?,
                Access::Public,
            )?;
            say!("{}", file.display());
            return Ok(());
        } else if self.for_containers {
            say!(
                "Dashboard, with the token of every node's API: {}",
                compose::set_up(&plan, &self.dir)?
            );
            return Ok(());
        }

        let mut stop = Stop::listen()?;
        let folder = std::path::absolute(&self.dir)?;
        let (program, flags) = (std::env::current_exe()?, plan_flags());
        let (mut testnet, listing) = match earlier_listing(&folder, &flags)? {
            Some(listing) => {
                // The folder may have come from somebody else.
                for Listed { strategy, .. } in
                    listing.nodes.iter().filter(|it| it.strategy.starts_with("exec:"))
                {
                    ensure!(
                        strategies.iter().any(|script| script.label().as_ref() == Some(strategy)),
                        "this testnet runs {strategy:?}; to allow that, give its flags again"
                    );
                }
                (Testnet::reopen(&program, &folder, &listing)?, listing)
            }
            None => {
                let testnet = Testnet::create(&program, &folder, &plan)?;
                let labels = vec![HONEST.to_owned(); honest];
                let labels = labels.into_iter().chain(strategies.iter().filter_map(Script::label));
                let nodes = list(&testnet, labels);
                (testnet, Listing { version: 1, flags: Some(flags), nodes })
            }
        };
        testnet.nodes.iter().try_for_each(|node| listing.write(node.member.home.path()))?;
        // Scripts wait for this file, so it must not be that of the last run.
        _ = std::fs::remove_file(folder.join(LISTING));
        eprintln!(
            "Starting {} nodes; their logs are in {}.",
            testnet.nodes.len(),
            folder.join("node-*/node.log").display()
        );
        let result = tokio::select! {
            biased;
            () = stop.wait() => Ok(()),
            result = supervise(&mut testnet, &folder, listing) => result,
        };
        testnet.stop().await;
        result
    }
}

/// That of the testnet which the folder holds, if it does.
fn earlier_listing(folder: &Path, flags: &[String]) -> Result<Option<Listing>> {
    let places = [folder.to_owned(), folder.join("node-0")];
    let Some(place) = places.iter().find(|place| place.join(LISTING).exists()) else {
        return Ok(None);
    };
    let listing = Listing::read(place)?;
    ensure!(
        flags.is_empty() || listing.flags.as_deref() == Some(flags),
        "{} already holds a testnet, which was not made with these flags; give only --dir to start it again, or choose another --dir",
        folder.display()
    );
    Ok(Some(listing))
}

fn list(testnet: &Testnet, strategies: impl Iterator<Item = String>) -> Vec<Listed> {
    let describe = |(node, strategy): (&Node, String)| Listed {
        name: node.member.name.clone(),
        id: node.member.id,
        api: node.api.clone(),
        home: node.member.home.path().to_string_lossy().into_owned(),
        pid: node.pid(),
        mana: node.member.mana,
        strategy,
    };
    testnet.nodes.iter().zip(strategies).map(describe).collect()
}

async fn supervise(testnet: &mut Testnet, folder: &Path, mut listing: Listing) -> Result<()> {
    testnet.start().await?;
    listing.nodes = list(testnet, listing.nodes.into_iter().map(|node| node.strategy));
    for Listed { name, api, mana, strategy, .. } in &listing.nodes {
        say!("{name:8}  {api}  {:5.1}% of the mana  {strategy}", mana * 100.0);
    }
    listing.write(folder)?;
    let running: f64 = listing.nodes.iter().map(|node| node.mana).sum();
    if running <= 2.0 / 3.0 {
        eprintln!(
            "These nodes hold {:.1}% of the mana, and a decision needs more than 2/3; give more --nodes.",
            running * 100.0
        );
    }
    eprintln!(
        "Ready; see {}. Each address serves a dashboard. Ctrl-C stops all nodes.\nTry `fpcd double-spend --testnet {}`.",
        folder.join(LISTING).display(),
        folder.display()
    );
    loop {
        testnet.nodes.iter_mut().filter_map(Node::death).for_each(|death| eprintln!("{death}"));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
