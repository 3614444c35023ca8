use std::{
    fmt::Display,
    ops::{Deref, DerefMut, Range},
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

pub use anyhow::{Result, ensure};
pub use fpc_client::{
    Client, NewVote,
    Opinion::{self, Dislike, Like},
    Vote, VoteStatus,
};
pub use fpc_testnet::Plan;
use fpc_testnet::{Ports, Testnet};
use futures::future::try_join_all;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    sync::{Semaphore, SemaphorePermit},
};

pub const FPCD: &str = env!("CARGO_BIN_EXE_fpcd");
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Nodes keep real time, so tests take turns in proportion to the processor time that they need.
const ROOM: u32 = 14;
static MACHINE: Semaphore = Semaphore::const_new(ROOM as usize);

pub async fn room_for(nodes: usize) -> SemaphorePermit<'static> {
    MACHINE.acquire_many(ROOM.min(nodes as u32)).await.unwrap()
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub struct Net {
    testnet: Testnet,
    pub folder: TempDir,
    _room: SemaphorePermit<'static>,
}

impl Deref for Net {
    type Target = Testnet;

    fn deref(&self) -> &Testnet {
        &self.testnet
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Testnet {
        &mut self.testnet
    }
}

/// A node whose signer had to refuse a statement fails whichever test it ran in.
fn check_signer(log: &Path) {
    let log = std::fs::read_to_string(log).unwrap_or_default();
    let refusal = log.lines().find(|line| line.contains("the signer refused"));
    assert!(refusal.is_none() || std::thread::panicking(), "{refusal:?}");
}

impl Drop for Net {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| check_signer(&node.log_file()));
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        check_signer(&self.home.join("log"));
    }
}

impl Net {
    pub async fn start(plan: Plan) -> Self {
        Self::start_mixed(plan, Path::new(FPCD), 0).await
    }

    /// The first `old` nodes run `release`.
    pub async fn start_mixed(mut plan: Plan, release: &Path, old: usize) -> Self {
        if old > 0 {
            plan.parameters.checkpoints = Some(false);
        }
        let _room = room_for(plan.nodes).await;
        let folder = TempDir::new().unwrap();
        let mut testnet = Testnet::create(Path::new(FPCD), folder.path(), &plan).unwrap();
        testnet.nodes[..old].iter_mut().for_each(|node| node.program = release.into());
        testnet.start().await.unwrap();
        Self { testnet, folder, _room }
    }

    pub fn clients(&self) -> Vec<Client> {
        self.honest().filter(|node| node.is_running()).map(|node| node.client.clone()).collect()
    }

    /// Waits until a node has seen this many more rounds begin.
    pub async fn pass_rounds(&self, rounds: u64) {
        let (client, last) = (&self.clients()[0], self.round() + rounds);
        eventually(async || holds(client.status().await?.round >= last)).await;
    }
}

pub fn hardened(mut plan: Plan) -> Plan {
    plan.parameters.rules = Some("hardened".into());
    plan
}

pub fn id(number: usize) -> String {
    blake3::hash(&number.to_le_bytes()).to_string()
}

pub fn like_if(condition: bool) -> Opinion {
    if condition { Like } else { Dislike }
}

/// Gives each node the votes, with the opinion that `likes(node, vote)` chooses.
pub async fn submit(clients: &[Client], votes: Range<usize>, likes: impl Fn(usize, usize) -> bool) {
    let submit = async |(node, client): (usize, &Client)| {
        let votes: Vec<_> =
            votes.clone().map(|vote| NewVote::new(id(vote), like_if(likes(node, vote)))).collect();
        client.submit(&votes).await
    };
    try_join_all(clients.iter().enumerate().map(submit)).await.unwrap();
}

/// Waits for the vote on every node, and checks that it is final and equal.
pub async fn agreed(clients: &[Client], vote: usize) -> Vec<Vote> {
    let id = id(vote);
    let votes =
        try_join_all(clients.iter().map(|client| client.wait(&id, PATIENCE))).await.unwrap();
    assert!(
        votes.iter().all(|v| v.status == VoteStatus::Final && v.opinion == votes[0].opinion),
        "{votes:?}"
    );
    votes
}

#[track_caller]
pub fn holds(condition: bool) -> Result<()> {
    ensure!(condition, "the condition at {} is false", std::panic::Location::caller());
    Ok(())
}

pub fn contains(text: &str, part: &str) -> Result<()> {
    ensure!(text.contains(part), "{part:?} is not in: {text}");
    Ok(())
}

pub async fn ready(clients: &[Client]) {
    for client in clients {
        eventually(async || {
            let status = client.status().await?;
            ensure!(status.ready, "{:?}", status.reasons);
            Ok(())
        })
        .await;
    }
}

/// Waits until the node gives this reason, and shows its kind in the metrics.
pub async fn not_ready(client: &Client, kind: &str, reason: &str) {
    eventually(async || {
        contains(&client.status().await?.reasons.join("; "), reason)?;
        contains(&client.metrics().await?, &format!("fpcd_not_ready{{cause=\"{kind}\"}} 1"))
    })
    .await;
}

/// A folder with one node, which is a network of its own with short rounds.
pub async fn alone(room: usize, flags: &str) -> (Operator, (TempDir, SemaphorePermit<'static>)) {
    let (room, folder) = (room_for(room).await, TempDir::new().unwrap());
    let node = Operator::init(folder.path(), "node", flags).await;
    edit(&node.home.join("genesis.json"), "\"period_ms\": 1000", "\"period_ms\": 100");
    (node, (folder, room))
}

pub fn edit(file: &Path, from: &str, to: &str) {
    let text = std::fs::read_to_string(file).unwrap();
    contains(&text, from).unwrap();
    std::fs::write(file, text.replacen(from, to, 1)).unwrap();
}

pub fn spending(number: usize, coin: &str) -> NewVote {
    NewVote::new(id(number), Like).spending([coin.to_owned()])
}

pub async fn submit_all(clients: &[Client], votes: &[NewVote]) {
    try_join_all(clients.iter().map(|client| client.submit(votes))).await.unwrap();
}

pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> T {
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(began.elapsed() < PATIENCE, "gave up waiting: {error:#}"),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// `line` is split at spaces, and run in `folder`.
pub fn command(folder: &Path, line: impl Display) -> Command {
    let mut command = Command::new(FPCD);
    command
        .args(line.to_string().split_whitespace())
        .current_dir(folder)
        .stdin(Stdio::null())
        .kill_on_drop(true);
    command
}

/// Whether it succeeded, its standard output and its standard error.
pub async fn run(folder: &Path, line: impl Display) -> (bool, String, String) {
    let output =
        tokio::time::timeout(2 * PATIENCE, command(folder, line).output()).await.unwrap().unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(!error.contains("panicked"), "{error}");
    (output.status.success(), out, error)
}

pub async fn succeeds(folder: &Path, line: impl Display) -> String {
    let (success, out, error) = run(folder, &line).await;
    assert!(success, "fpcd {line}\n{out}{error}");
    out.trim().to_owned()
}

pub async fn fails(folder: &Path, line: impl Display, cause: &str) -> String {
    let (success, out, error) = run(folder, &line).await;
    assert!(
        !success && error.contains(cause),
        "fpcd {line} should fail with {cause:?}\n{out}{error}"
    );
    error
}

/// A node that was made with `fpcd init`, as an operator would.
pub struct Operator {
    pub id: String,
    pub home: PathBuf,
    pub ports: Ports,
    pub client: Client,
    pub process: Option<Child>,
}

impl Operator {
    pub async fn init(folder: &Path, name: &str, flags: &str) -> Self {
        let ports = Ports::claim().unwrap();
        let (peers, api) = (ports.peers, format!("127.0.0.1:{}", ports.api));
        let line =
            format!("init --home {name} --listen /ip4/127.0.0.1/tcp/{peers} --api {api} {flags}");
        let id = succeeds(folder, line).await;
        Self {
            id,
            home: folder.join(name),
            ports,
            client: Client::new(&api).unwrap(),
            process: None,
        }
    }

    pub async fn start(&mut self, flags: &str) {
        check_signer(&self.home.join("log"));
        let log = std::fs::File::create(self.home.join("log")).unwrap();
        self.process =
            Some(command(&self.home, format!("run --home . {flags}")).stderr(log).spawn().unwrap());
        eventually(async || self.client.health().await.map_err(|_| anyhow::anyhow!(self.log())))
            .await;
    }

    /// Starts it from a shell, after `prelude`. Standard error is the caller's business.
    pub fn after(&self, prelude: &str) -> Command {
        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("{prelude}; exec \"$0\" run --home ."), FPCD]);
        shell.current_dir(&self.home).stdin(Stdio::null()).kill_on_drop(true);
        shell
    }

    pub async fn start_after(&mut self, prelude: &str) {
        let log = std::fs::File::create(self.home.join("log")).unwrap();
        self.process = Some(self.after(prelude).stderr(log).spawn().unwrap());
        ready(std::slice::from_ref(&self.client)).await;
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Waits for its end, and returns whether that was a success.
    pub async fn ended(&mut self) -> bool {
        let mut process = self.process.take().unwrap();
        tokio::time::timeout(PATIENCE, process.wait()).await.unwrap().unwrap().success()
    }

    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.ended().await, "{}", self.log());
    }

    /// A number from a file such as `io` or `status` in its `/proc` folder.
    pub fn figure(&self, file: &str, name: &str) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap();
        text.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.home.join("log")).unwrap_or_default()
    }

    pub async fn logs(&self, text: &str) {
        eventually(async || contains(&self.log(), text)).await;
    }
}

/// Gives all the operators the folder's genesis.json and equal mana, and starts them. Each knows
/// only the first, and that by name.
pub async fn launch(folder: &Path, operators: &mut [Operator], flags: &str) -> Vec<Client> {
    let mana: String =
        operators.iter().map(|operator| format!("{};100\r\n", operator.id)).collect();
    let bootstrap = format!("/dns4/localhost/tcp/{}", operators[0].ports.peers);
    for operator in operators.iter_mut().rev() {
        std::fs::copy(folder.join("genesis.json"), operator.home.join("genesis.json")).unwrap();
        std::fs::write(operator.home.join("mana.csv"), format!("\u{feff}Node;Mana\r\n{mana}"))
            .unwrap();
        operator.start(&format!("--bootstrap {bootstrap} {flags}")).await;
    }
    let clients: Vec<_> = operators.iter().map(|operator| operator.client.clone()).collect();
    for client in &clients {
        let is_whole = |status: fpc_client::Status| status.ready && status.reachable_mana == 1.0;
        eventually(async || {
            ensure!(is_whole(client.status().await?), "{:?}", client.status().await?);
            Ok(())
        })
        .await;
    }
    clients
}

pub fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}
