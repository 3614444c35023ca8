//! Files among owners, links, pipes and tools that round numbers.

use std::{
    fs,
    io::Write,
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, lchown, symlink},
    path::Path,
};

use fpc_client::ManaRow;
use serde_json::Value;

use crate::{epochs::reach_epoch, support::*};

fn entries(folder: &Path) -> Vec<std::path::PathBuf> {
    fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect()
}

#[tokio::test]
async fn commands_that_root_runs_leave_the_home_to_its_owner() {
    const USER: u32 = 54_321;
    if !rustix::process::geteuid().is_root() {
        _ = writeln!(std::io::stderr(), "skipped the test of file owners, which needs root");
        return;
    }
    let (mut node, (folder, _room)) = alone(1, "").await;
    node.start("").await;
    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    node.stop().await;
    fs::remove_file(node.home.join("lock")).unwrap();
    entries(&node.home)
        .iter()
        .chain([&node.home])
        .for_each(|it| lchown(it, Some(USER), Some(USER)).unwrap());
    for line in [
        "backup --out backup",
        "restore backup",
        "compact",
        "amend force --epoch 0 --mana node/mana.csv --accept-the-risk",
        "key new",
        "key switch --now",
    ] {
        succeeds(folder.path(), format!("{line} --home node")).await;
        for file in entries(&node.home) {
            assert_eq!(file.metadata().unwrap().uid(), USER, "{file:?} after {line}");
        }
    }
    // The user's link must not lead root elsewhere.
    symlink(folder.path().join("elsewhere"), node.home.join("next.key")).unwrap();
    lchown(node.home.join("next.key"), Some(USER), None).unwrap();
    fails(folder.path(), "key new --home node", "another user's link").await;
}

#[tokio::test]
async fn a_backup_goes_through_links_and_pipes_and_into_the_home_night_after_night() {
    let (mut node, (folder, _room)) = alone(1, "").await;
    let folder = folder.path();
    node.start("").await;
    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    let abandoned = node.home.join(format!(".fpcd-draft-{}-x", i32::MAX));
    fs::write(&abandoned, "").unwrap();
    succeeds(&node.home, "backup --home . --out backup.redb").await;
    fs::set_permissions(node.home.join("backup.redb"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("node/backup.redb", folder.join("link")).unwrap();
    succeeds(folder, "backup --home node --out link").await;
    assert!(folder.join("link").is_symlink() && !abandoned.exists());
    assert_eq!(node.home.join("backup.redb").metadata().unwrap().mode() & 0o777, 0o640);
    for name in ["fpcd.redb", "next.key", "mana.csv", "../node/fpcd.run"] {
        fails(&node.home, format!("backup --home . --out {name}"), "is a file of the home").await;
    }

    let pipe = folder.join("pipe");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, 0o600.into()).unwrap();
    let (_, report) = tokio::join!(
        succeeds(folder, "backup --home node --out pipe"),
        succeeds(folder, "backup verify pipe")
    );
    assert!(pipe.metadata().unwrap().file_type().is_fifo() && report.contains("1 decisions"));
    let piped = command(folder, "backup --home node --out -").output().await.unwrap();
    fs::write(folder.join("piped"), piped.stdout).unwrap();

    // The database may be on another disk.
    node.stop().await;
    fs::rename(node.home.join("fpcd.redb"), folder.join("disk.redb")).unwrap();
    symlink("../disk.redb", node.home.join("fpcd.redb")).unwrap();
    contains(&succeeds(folder, "restore piped --home node").await, "disk.replaced-1.redb").unwrap();
    assert!(node.home.join("fpcd.redb").is_symlink());
    node.start("").await;
    assert_eq!(node.client.spend("coin").await.unwrap().winner, Some(id(0)));
}

#[tokio::test]
async fn an_init_that_was_interrupted_goes_on_with_its_key_and_a_span_in_months_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, line) = (folder.path(), "init --home node --join");
    let first = succeeds(folder, line).await;
    fs::remove_file(folder.join("node/config.toml")).unwrap();
    assert_eq!(succeeds(folder, line).await, first);
    edit(&folder.join("node/config.toml"), "\"30d\"", "\"6M\"");
    fails(folder, "run --home node", "months or minutes").await;
}

/// As jq 1.6 and JavaScript write it back.
fn through_doubles(value: Value) -> Value {
    match value {
        Value::Number(number) => {
            serde_json::from_str(&number.as_f64().unwrap().to_string()).unwrap()
        }
        Value::Array(items) => items.into_iter().map(through_doubles).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(key, it)| (key, through_doubles(it))).collect()
        }
        other => other,
    }
}

#[tokio::test]
async fn weights_past_the_precision_of_doubles_survive_tools_that_round() {
    const HEAVY: u64 = 289_345_678_901_234_567;
    let folder = tempfile::tempdir().unwrap();
    let (_room, folder) = (room_for(1).await, folder.path());
    let (mut node, away) =
        (Operator::init(folder, "node", "--join").await, Operator::init(folder, "away", "").await);
    fs::write(folder.join("mana.csv"), format!("node,mana\n{},{HEAVY}\n{},1", node.id, away.id))
        .unwrap();
    succeeds(folder, format!("dkg new --dir dkg {}", node.id)).await;
    succeeds(folder, "dkg step --dir dkg --wait --home node").await;
    let flags =
        "--committee dkg/committee.json --mana mana.csv --round-ms 100 --vlist-probability 1";
    succeeds(folder, format!("genesis {flags} --out node/genesis.json")).await;
    fs::copy(folder.join("mana.csv"), node.home.join("mana.csv")).unwrap();
    node.start("").await;

    let url = format!("http://127.0.0.1:{}/v1/mana", node.ports.api);
    for (query, status) in [("", 400), ("?exact=true", 200)] {
        let mut table = through_doubles(
            http().get(url.clone() + query).send().await.unwrap().json().await.unwrap(),
        );
        table[1]["mana"] = 500.into();
        assert_eq!(http().put(&url).json(&table).send().await.unwrap().status(), status);
    }
    reach_epoch(&[node.client.clone()], 1).await;
    assert_eq!(
        node.client.mana_in_force().await.unwrap(),
        [ManaRow::new(&node.id, HEAVY), ManaRow::new(&away.id, 500)]
    );
    for line in ["mana get --json --home node", "mana show mana.csv --json"] {
        let printed = through_doubles(serde_json::from_str(&succeeds(folder, line).await).unwrap());
        contains(&printed.to_string(), &HEAVY.to_string()).unwrap();
    }

    node.client.decide(&[spending(0, "coin")], PATIENCE).await.unwrap();
    let genesis =
        serde_json::from_slice(&fs::read(node.home.join("genesis.json")).unwrap()).unwrap();
    let (certificate, epochs) =
        (node.client.certificate(&id(0)).await.unwrap(), node.client.epochs(0).await.unwrap());
    for (name, value) in [("g", genesis), ("c", certificate), ("e", epochs)] {
        fs::write(folder.join(name), through_doubles(value).to_string()).unwrap();
    }
    contains(&succeeds(folder, "certificate verify c --genesis g --epochs e").await, "of epoch 1")
        .unwrap();
}
