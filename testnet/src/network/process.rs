use std::{
    collections::BTreeMap,
    fs::OpenOptions,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use fpc_client::{Client, Vote};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, ChildStdin, Command},
};

use super::{Member, Ports};
use fpc_daemon::daemon::Orders;
use fpc_lab::adversary::Script;

const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// One node of a testnet, and its process if it has one. Dropping it kills the process.
pub struct Node {
    pub member: Member,
    pub api: String,
    pub client: Client,
    pub(crate) orders: Orders<Script>,
    /// The fpcd binary of its next start.
    pub program: PathBuf,
    process: Option<(Child, ChildStdin)>,
    paused: bool,
    _ports: Ports,
}

impl Node {
    pub(super) fn new(
        program: &Path,
        member: Member,
        ports: Ports,
        orders: Orders<Script>,
    ) -> Result<Self> {
        let api = format!("http://127.0.0.1:{}", ports.api);
        let (client, program) = (Client::new(&api)?, program.to_owned());
        Ok(Self {
            member,
            api,
            client,
            orders,
            program,
            process: None,
            paused: false,
            _ports: ports,
        })
    }

    pub fn is_honest(&self) -> bool {
        self.orders.script.is_none()
    }

    /// Whether it has a process that is not paused.
    pub fn is_running(&self) -> bool {
        self.process.is_some() && !self.paused
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref()?.0.id()
    }

    pub fn log_file(&self) -> PathBuf {
        self.member.home.path().join("node.log")
    }

    /// Every vote that the node knows, by id.
    pub async fn all_votes(&self) -> Result<BTreeMap<String, Vote>, fpc_client::Error> {
        let (mut votes, mut after) = (BTreeMap::new(), None);
        loop {
            let page = self.client.votes(None, after.as_deref()).await?;
            votes.extend(page.votes.into_iter().map(|vote| (vote.id.clone(), vote)));
            after = page.next;
            if after.is_none() {
                return Ok(votes);
            }
        }
    }

    /// The sum of the metric series that start with `prefix`.
    pub async fn metric(&self, prefix: &str) -> Result<f64> {
        let text = self.client.metrics().await?;
        let series = text.lines().filter(|line| line.starts_with(prefix));
        let sum = series
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .reduce(|a, b| a + b);
        sum.with_context(|| format!("there is no metric {prefix}"))
    }

    /// Starts the process, unless there is one.
    pub async fn start(&mut self) -> Result<()> {
        if self.process.is_some() {
            return Ok(());
        }
        let log = OpenOptions::new().create(true).append(true).open(self.log_file())?;
        let mut command = Command::new(&self.program);
        command.args(["run", "--supervised", "--home"]).arg(self.member.home.path());
        if let Some(script) = &self.orders.script {
            command
                .arg("--misbehave")
                .args(script.rules.first().map(|rule| rule.strategy.to_string()));
        }
        // Settings meant for one node would put all of them on one port.
        for (name, _) in std::env::vars_os() {
            if name
                .to_str()
                .is_some_and(|name| name.starts_with("FPCD_") && !name.starts_with("FPCD_LOG_"))
            {
                command.env_remove(name);
            }
        }
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log).kill_on_drop(true);
        let mut child =
            command.spawn().with_context(|| format!("cannot start {}", self.program.display()))?;
        let stdin = child.stdin.take().context("the node has no standard input")?;
        (self.process, self.paused) = (Some((child, stdin)), false);
        self.send_orders().await
    }

    pub(crate) async fn send_orders(&mut self) -> Result<()> {
        if let Some((_, stdin)) = &mut self.process {
            // A node that has died is noticed by `death`.
            _ = stdin.write_all((serde_json::to_string(&self.orders)? + "\n").as_bytes()).await;
        }
        Ok(())
    }

    /// Sets its system clock this far ahead, as far as the node can tell.
    pub async fn skew(&mut self, skew_ms: i64) -> Result<()> {
        self.orders.skew_ms = skew_ms;
        self.send_orders().await
    }

    pub fn signal(&self, signal: Signal) {
        // The id is ours until the child is reaped, and `None` after that.
        if let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid as i32)) {
            _ = kill_process(pid, signal);
        }
    }

    /// Freezes or thaws the process, with its connections open.
    pub fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
        self.signal(if paused { Signal::STOP } else { Signal::CONT });
    }

    /// `kill -9`.
    pub async fn kill(&mut self) {
        if let Some((mut child, _)) = self.process.take() {
            _ = child.kill().await;
        }
    }

    /// SIGTERM, and `kill -9` if that is not enough.
    pub async fn stop(&mut self) -> Option<ExitStatus> {
        self.signal(Signal::TERM);
        self.set_paused(false);
        let status = tokio::time::timeout(STOP_TIMEOUT, self.process.as_mut()?.0.wait()).await;
        self.kill().await;
        status.ok()?.ok()
    }

    /// Says, once, that the process has ended by itself, with the end of its log.
    pub fn death(&mut self) -> Option<String> {
        let status = self.process.as_mut()?.0.try_wait().ok()??;
        self.process = None;
        let log = std::fs::read_to_string(self.log_file()).unwrap_or_default();
        Some(format!(
            "{} ended ({status}); its last log line: {}",
            self.member.name,
            log.lines().last().unwrap_or("none")
        ))
    }
}
