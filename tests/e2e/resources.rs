//! What the machine gives a node can be stuck, scarce or gone.

use std::{fs, io::Write, path::Path, process::Stdio};

use fpc_client::ManaRow;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn decides(client: &Client, vote: usize) {
    let clients = [client.clone()];
    submit(&clients, vote..vote + 1, |_, _| true).await;
    agreed(&clients, vote).await;
}

/// Flushes of files with `part` in their path hang while the home has a file named `hang`.
fn start_with_hanging_flushes(home: &Path, part: &str) -> tokio::process::Child {
    let mut compiler = std::process::Command::new("cc");
    compiler.args(["-Wall", "-Werror", "-shared", "-fPIC", "-o"]).arg(home.join("hang.so"));
    assert!(compiler.arg(repository().join("tests/e2e/hang.c")).status().unwrap().success());
    let mut node = command(home, "run --home .");
    node.env("LD_PRELOAD", home.join("hang.so")).env("HANG_WHILE", home.join("hang"));
    node.env("HANG_IN", part).stderr(fs::File::create(home.join("log")).unwrap()).spawn().unwrap()
}

#[tokio::test]
async fn a_log_that_nobody_reads_is_dropped_and_counted() {
    let (mut node, _guard) = alone(1, "--log-level libp2p=trace,debug").await;
    let (_unread, mut pipe) = std::io::pipe().unwrap();
    pipe.write_all(&[b'\n'; 65_536]).unwrap();
    node.process = Some(node.after("true").stderr(pipe).spawn().unwrap());
    ready(std::slice::from_ref(&node.client)).await;
    decides(&node.client, 0).await;
    eventually(async || {
        // Each of these is worth several lines.
        for _ in 0..200 {
            tokio::net::TcpStream::connect(("127.0.0.1", node.ports.peers)).await?;
        }
        holds(!node.client.metrics().await?.contains("fpcd_log_lines_dropped_total 0"))
    })
    .await;
    node.stop().await;
}

#[tokio::test]
async fn a_flush_that_hangs_is_reported_by_the_node_and_its_peers() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(4, 150) }).await;
    let (clients, home) = (net.clients(), net.nodes[3].member.home.path().to_owned());
    net.nodes[3].stop().await;
    let _node = start_with_hanging_flushes(&home, "");
    ready(&clients).await;

    fs::write(home.join("hang"), "").unwrap();
    let watch = async {
        not_ready(&clients[3], "disk", "a write to the disk has not ended").await;
        eventually(async || {
            contains(&fs::read_to_string(home.join("log"))?, "a write to the disk")
        })
        .await;
        eventually(async || holds(clients[0].status().await?.reachable_mana == 0.75)).await;
        fs::remove_file(home.join("hang")).unwrap();
    };
    tokio::join!(submit(&clients, 0..1, |_, _| true), watch);
    agreed(&clients, 0).await;
    ready(&clients).await;
    eventually(async || holds(clients[0].status().await?.reachable_mana == 1.0)).await;
}

#[tokio::test]
async fn the_probes_answer_and_name_the_disk_while_the_index_cannot_write_its_list_of_tables() {
    let (node, _guard) = alone(4, "").await;
    let (client, _node) = (&node.client, start_with_hanging_flushes(&node.home, "fpcd.index/v"));
    ready(std::slice::from_ref(client)).await;
    let fill_a_table = async |first: usize| {
        let coins = |vote| (0..4096).map(move |coin| format!("{vote}:{coin}"));
        let wide = |vote| NewVote::new(id(vote), Like).spending(coins(vote));
        client.decide(&(first..first + 20).map(wide).collect::<Vec<_>>(), PATIENCE).await.unwrap();
    };
    fill_a_table(0).await;
    eventually(async || holds(node.home.join("fpcd.index/v1").exists())).await;
    fs::write(node.home.join("hang"), "").unwrap();

    let get = async |route| {
        let url = format!("http://127.0.0.1:{}{route}", node.ports.api);
        anyhow::Ok(http().get(url).timeout(PATIENCE).send().await?.text().await?)
    };
    let watch = async {
        eventually(async || contains(&get("/readyz").await?, "a read from the disk")).await;
        contains(&get("/metrics").await.unwrap(), "fpcd_not_ready{cause=\"disk\"} 1").unwrap();
        let health = get("/healthz").await.unwrap();
        assert!(health.contains("alive") || health.contains("the disk"), "{health}");
        fs::remove_file(node.home.join("hang")).unwrap();
    };
    let ask = eventually(async || {
        client.vote(&id(0)).await?;
        holds(!node.home.join("hang").exists())
    });
    tokio::join!(fill_a_table(20), watch, ask);
    decides(client, 40).await;
}

#[tokio::test]
async fn sighup_rereads_what_it_can_and_nothing_if_a_file_is_bad() {
    let (mut node, _guard) = alone(1, "").await;
    node.start("").await;
    fs::write(node.home.join("mana.csv"), "node,mana\nnobody,5\n").unwrap();
    edit(&node.home.join("config.toml"), "\"info\"", "\"debug\"");
    node.signal(Signal::HUP);
    node.logs("SIGHUP changed nothing").await;
    assert!(!node.log().contains("round ended"));

    fs::write(node.home.join("mana.csv"), format!("node,mana\n{},5\n", node.id)).unwrap();
    edit(&node.home.join("config.toml"), "max_peers = 128", "max_peers = 64");
    node.signal(Signal::HUP);
    node.logs("a change of max_peers needs a restart").await;
    node.logs("round ended").await;
    assert_eq!(node.client.mana().await.unwrap(), [ManaRow::new(&node.id, 5)]);
}

#[tokio::test]
async fn idle_clients_cannot_use_up_the_open_files_and_too_few_are_refused() {
    let (mut node, _guard) = alone(1, "").await;
    let output = node.after("ulimit -n 40").stderr(Stdio::piped()).output().await.unwrap();
    contains(&String::from_utf8_lossy(&output.stderr), "the limit on open files is 40").unwrap();
    node.start_after("ulimit -n 128").await;
    let mut idle = Vec::new();
    for _ in 0..200 {
        idle.push(tokio::net::TcpStream::connect(("127.0.0.1", node.ports.api)).await.unwrap());
    }
    let client = Client::new(&format!("127.0.0.1:{}", node.ports.api)).unwrap();
    decides(&client, 0).await;
    assert!(client.status().await.unwrap().ready);
}

#[tokio::test]
async fn more_streams_than_the_open_files_allow_leave_the_probes_answering() {
    let (mut node, _guard) = alone(1, "").await;
    node.start_after("ulimit -n 256").await;
    let mut streams = Vec::new();
    for _ in 0..300 {
        let mut stream =
            tokio::net::TcpStream::connect(("127.0.0.1", node.ports.api)).await.unwrap();
        stream.write_all(b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n").await.unwrap();
        stream.readable().await.unwrap();
        streams.push(stream);
    }
    Client::new(&format!("127.0.0.1:{}", node.ports.api)).unwrap().health().await.unwrap();
    node.logs("the limit on open files may be too low").await;
    assert_eq!(node.figure("status", "THP_enabled:"), 0, "huge pages are off");
}

#[tokio::test]
async fn an_index_that_can_open_no_file_waits_and_is_not_taken_for_damaged() {
    let (mut node, _guard) = alone(4, "").await;
    node.start_after("true").await;
    node.client.decide(&[spending(100, "coin")], PATIENCE).await.unwrap();
    let (pid, usual) = (Pid::from_raw(node.pid() as i32), getrlimit(Resource::Nofile));
    prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), ..usual }).unwrap();
    // The client's connection is open already.
    let wide = |vote| {
        NewVote::new(id(vote), Like).spending((0..4096).map(|coin| format!("{vote}:{coin}")))
    };
    node.client.decide(&(0..20).map(wide).collect::<Vec<_>>(), PATIENCE).await.unwrap();
    node.logs("fpcd.index cannot be used for now: Too many open files").await;
    prlimit(pid, Resource::Nofile, usual).unwrap();
    ready(&[node.client.clone()]).await;
    assert_eq!(node.client.spend("7:7").await.unwrap().winner, Some(id(7)));
    assert!(
        node.home.join("fpcd.index/current").exists()
            && !node.home.join("fpcd.index/damaged").exists()
    );
}

#[tokio::test]
async fn a_token_that_only_reads_changes_nothing_and_a_refusal_reaches_a_client_that_is_still_sending()
 {
    let (mut node, _guard) = alone(1, "--token-file api.token --read-token-file read.token").await;
    node.start("").await;
    let [full, reading] =
        ["api.token", "read.token"].map(|it| fs::read_to_string(node.home.join(it)).unwrap());
    node.client.clone().with_token(&reading).metrics().await.unwrap();
    for (route, token, body, status) in [
        ("PUT /v1/mana", &reading[..], vec![b' '; 20 << 20], 403),
        ("POST /v1/votes", "wrong", vec![b' '; 20 << 20], 401),
        ("POST /v1/votes", &full, vec![b' '; 40 << 20], 413),
        ("PUT /v1/amendment", &full, br#"{"round_ms": "soon"}"#.into(), 400),
    ] {
        let head = format!(
            "{route} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let mut stream =
            tokio::net::TcpStream::connect(("127.0.0.1", node.ports.api)).await.unwrap();
        stream.write_all(&[head.as_bytes(), &body].concat()).await.unwrap();
        let mut answer = [0; 12];
        stream.read_exact(&mut answer).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&answer), format!("HTTP/1.1 {status}"));
    }
}

#[tokio::test]
async fn a_file_that_cannot_grow_ends_the_node_with_the_cause_and_loses_nothing() {
    let (mut node, _guard) = alone(1, "").await;
    node.start_after("ulimit -f 4096").await;
    let mut taken = 0;
    while node
        .client
        .submit(&(taken..taken + 2000).map(|vote| spending(vote, &id(vote))).collect::<Vec<_>>())
        .await
        .is_ok()
    {
        taken += 2000;
    }
    assert!(!node.ended().await);
    contains(&node.log(), "File too large").unwrap();
    node.start("").await;
    agreed(&[node.client.clone()], taken - 1).await;
}

#[tokio::test]
async fn a_database_that_is_deleted_is_noticed_at_once_and_at_the_next_start() {
    let mut net = Net::start(Plan::new(2, 100)).await;
    let home = net.nodes[0].member.home.clone();
    eventually(async || holds(home.peers().exists())).await;
    fs::remove_file(home.database()).unwrap();
    not_ready(&net.nodes[0].client, "silent", "deleted or replaced").await;
    let refusal = net.nodes[0].client.submit(&[spending(0, "coin")]).await.unwrap_err();
    assert_eq!(refusal.status(), Some(503));
    net.nodes[0].stop().await;
    net.start().await.unwrap();
    contains(&fs::read_to_string(net.nodes[0].log_file()).unwrap(), "its database is gone")
        .unwrap();
}

#[tokio::test]
async fn a_member_without_its_share_votes_on() {
    let mut net = Net::start(Plan { committee: Some(3), ..Plan::new(3, 150) }).await;
    net.nodes[0].stop().await;
    fs::remove_file(net.nodes[0].member.home.beacon_key()).unwrap();
    net.start().await.unwrap();
    submit(&net.clients(), 0..1, |_, _| true).await;
    agreed(&net.clients(), 0).await;
    contains(&fs::read_to_string(net.nodes[0].log_file()).unwrap(), "beacon.key is missing")
        .unwrap();
}
