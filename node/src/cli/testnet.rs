use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, ensure};
use fpc_lab::adversary::{Script, Strategy};
use serde_json::json;

use fpc_daemon::{
    files::{
        genesis::Parameters,
        text::{self, Access},
    },
    signals::Stop,
};
use fpc_testnet::{MAX_NODES, Node, Plan, Testnet, compose};

#[derive(clap::Args)]
pub struct TestnetArgs {
    /// Where to write the homes and testnet.json
    #[arg(long)]
    dir: PathBuf,
    #[arg(long, default_value_t = 10)]
    nodes: usize,
    /// The Zipf exponent of the honest nodes' mana; 0 makes all equal
    #[arg(long, default_value_t = 0.0, value_name = "S")]
    zipf: f64,
    /// The length of a round
    #[arg(long, default_value_t = 500, value_name = "MS")]
    round_ms: u64,
    /// How many of the first nodes run the beacon; a majority of them must be up [default: 5]
    #[arg(long, value_name = "C")]
    committee: Option<usize>,
    /// COUNT of the nodes follow this strategy, each with 1/N of the mana; can be repeated
    #[arg(long, value_name = "STRATEGY:COUNT", value_parser = parse_adversary)]
    adversary: Vec<(Strategy, usize)>,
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

fn parse_adversary(text: &str) -> Result<(Strategy, usize), String> {
    let (strategy, count) = text.split_once(':').unwrap_or((text, "1"));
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
        let strategies: Vec<_> =
            self.adversary.iter().flat_map(|&(strategy, count)| vec![strategy; count]).collect();
        let honest = self.nodes.saturating_sub(strategies.len());
        let plan = Plan {
            zipf: self.zipf,
            committee: self.committee,
            adversaries: (honest..).zip(strategies.iter().copied().map(Script::always)).collect(),
            quic: self.quic,
            parameters: self.parameters,
            ..Plan::new(self.nodes, self.round_ms)
        };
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
        let mut testnet = Testnet::create(&std::env::current_exe()?, &folder, &plan)?;
        eprintln!(
            "Starting {} nodes; their logs are in {}.",
            plan.nodes,
            folder.join("node-*/node.log").display()
        );
        let result = tokio::select! {
            biased;
            () = stop.wait() => Ok(()),
            result = supervise(&mut testnet, &folder, &strategies) => result,
        };
        testnet.stop().await;
        result
    }
}

async fn supervise(testnet: &mut Testnet, folder: &Path, strategies: &[Strategy]) -> Result<()> {
    testnet.start().await?;
    let labels = testnet
        .honest()
        .map(|_| "honest".to_owned())
        .chain(strategies.iter().map(Strategy::to_string));
    let mut listed = Vec::new();
    for (node, strategy) in testnet.nodes.iter().zip(labels) {
        let (member, api) = (&node.member, &node.api);
        say!("{:8}  {api}  {:5.1}% of the mana  {strategy}", member.name, member.mana * 100.0);
        listed.push(json!({
            "name": member.name, "id": member.id, "api": api, "home": member.home.path().to_string_lossy(),
            "pid": node.pid(), "mana": member.mana, "strategy": strategy,
        }));
    }
    let file = folder.join("testnet.json");
    text::write_json(&file, &json!({"version": 1, "nodes": listed}), Access::Public)?;
    eprintln!(
        "Ready; see {}. Each address serves a dashboard. Ctrl-C stops all nodes.",
        file.display()
    );
    loop {
        testnet.nodes.iter_mut().filter_map(Node::death).for_each(|death| eprintln!("{death}"));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
