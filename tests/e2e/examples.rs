//! The example ledgers, in Python and in Rust, on traffic that has the shape of a Bitcoin block.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use fpc_daemon::files::config::Settings;
use fpc_lab::adversary::{Script, Strategy};
use tokio::process::{Child, Command};

use crate::{epochs::address, support::*};

fn python(script: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(repository().join("client/examples").join(script));
    command
}

async fn write_traffic(folder: &Path, payments: usize, stakers: &[&str]) {
    let mut command = python("traffic.py");
    command.arg(folder.join("node-0/mana.csv")).arg(payments.to_string()).args(stakers);
    fs::write(folder.join("traffic"), command.output().await.unwrap().stdout).unwrap();
}

/// Those with even numbers are in Python.
fn start_ledger(folder: &Path, number: usize, nodes: &[&str]) -> Child {
    let mut command = match number % 2 {
        0 => python("ledger.py"),
        _ => Command::new(Path::new(FPCD).with_file_name("examples").join("ledger")),
    };
    let output =
        fs::File::options().create(true).append(true).open(folder.join(format!("{number}.out")));
    command
        .args(["traffic", &format!("{number}.json")])
        .args(nodes)
        .current_dir(folder)
        .stdout(output.unwrap());
    command.kill_on_drop(true).spawn().expect("`cargo test --workspace` builds the example")
}

/// By checkpoint: the sum of the coins and their hash. A line may come again after a crash.
fn states(folder: &Path, number: usize) -> BTreeMap<String, BTreeSet<String>> {
    let mut states = BTreeMap::<_, BTreeSet<_>>::new();
    for line in fs::read_to_string(folder.join(format!("{number}.out"))).unwrap().lines() {
        let (checkpoint, state) = line.split_once(": ").unwrap();
        states.entry(checkpoint.to_owned()).or_default().insert(state.to_owned());
    }
    states
}

async fn all_end_alike(folder: &Path, ledgers: Vec<Child>) {
    let count = ledgers.len();
    for mut ledger in ledgers {
        assert!(tokio::time::timeout(PATIENCE, ledger.wait()).await.unwrap().unwrap().success());
    }
    let first = states(folder, 0);
    assert!(
        first.values().all(|it| it.len() == 1) && (1..count).all(|it| states(folder, it) == first)
    );
    let genesis = fs::read_to_string(folder.join("traffic")).unwrap();
    let genesis: serde_json::Value = serde_json::from_str(genesis.lines().next().unwrap()).unwrap();
    let total: u64 =
        genesis["outputs"].as_array().unwrap().iter().map(|it| it[1].as_u64().unwrap()).sum();
    assert!(
        first.values().flatten().all(|it| it.starts_with(&format!("{total} in coins"))),
        "no coin is made or burnt"
    );
}

async fn reach_position(client: &Client, position: u64) {
    eventually(async || holds(client.status().await?.position >= Some(position))).await;
}

#[tokio::test]
async fn five_ledgers_have_one_state_at_every_checkpoint_despite_a_liar_a_failover_a_late_joiner_and_moving_stake()
 {
    let settings = Settings {
        keep_decisions: Some("1s".parse().unwrap()),
        prune: Some(true),
        ..Settings::default()
    };
    let mut net = Net::start(Plan {
        mana: Some([30, 30, 30, 10, 15].map(|it| it * 100_000_000).into()),
        adversaries: [(4, Script::always(Strategy::SplitCheckpoints))].into(),
        committee: Some(3),
        settings,
        ..Plan::new(5, 250)
    })
    .await;
    let (folder, clients) = (net.folder.path().to_owned(), net.clients());
    let flags = format!(
        "--genesis node-0/genesis.json --mana node-0/founders.csv --bootstrap {}",
        address(&net, 0)
    );
    let mut joiner = Operator::init(&folder, "joiner", &flags).await;
    let (second, apis) = (
        net.nodes[1].member.id.to_string(),
        Vec::from_iter(net.nodes.iter().map(|it| it.api.clone())),
    );
    write_traffic(&folder, 2499, &[&second, &joiner.id, &second]).await;
    let mut ledgers: Vec<_> =
        (0..4).map(|number| start_ledger(&folder, number, &[&apis[number], &apis[0]])).collect();

    reach_position(&clients[3], 500).await;
    net.nodes[3].kill().await;
    for client in &clients[..3] {
        eventually(async || holds(client.checkpoint(Some(1)).await?.certificate.is_none())).await;
    }
    joiner.start("").await;
    ledgers.push(start_ledger(&folder, 4, &[&format!("http://127.0.0.1:{}", joiner.ports.api)]));
    all_end_alike(&folder, ledgers).await;

    assert!(clients[0].status().await.unwrap().position > Some(2000));
    let table = clients[0].mana_in_force().await.unwrap();
    let mana = |id: &str| table.iter().find(|row| row.node == id).map(|row| row.mana / 100_000_000);
    assert_eq!((mana(&second), mana(&joiner.id)), (Some(32), Some(1)));
}

#[tokio::test]
async fn the_ledgers_end_alike_though_killed_with_their_nodes_one_of_which_is_restored() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let (folder, apis) =
        (net.folder.path().to_owned(), Vec::from_iter(net.nodes.iter().map(|it| it.api.clone())));
    succeeds(&folder, "backup --home node-3 --out backup").await;
    write_traffic(&folder, 1000, &[]).await;
    let mut ledgers: Vec<_> =
        (0..4).map(|number| start_ledger(&folder, number, &[&apis[number]])).collect();
    for (node, position) in [(3, 100), (2, 400)] {
        reach_position(&net.nodes[node].client, position).await;
        ledgers[node].kill().await.unwrap();
        net.nodes[node].kill().await;
        if node == 3 {
            succeeds(&folder, "restore backup --home node-3").await;
        }
        ledgers[node] = start_ledger(&folder, node, &[&apis[node]]);
        net.start().await.unwrap();
    }
    all_end_alike(&folder, ledgers).await;
}
