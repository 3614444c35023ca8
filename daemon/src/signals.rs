use anyhow::{Result, bail};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGINT and SIGTERM. They are caught from the moment that this is made.
pub struct Stop([Signal; 2]);

impl Stop {
    pub fn listen() -> Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn wait(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    /// Runs `work`, unless a signal comes first.
    pub async fn unless_stopped<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            () = self.wait() => bail!("interrupted"),
            result = work => result,
        }
    }
}

/// SIGHUP.
pub struct Hangup(Signal);

impl Hangup {
    /// It also catches SIGXFSZ, so that a write past the limit on a file's size fails with its cause.
    pub fn listen() -> Result<Self> {
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        Ok(Self(signal(SignalKind::hangup())?))
    }

    pub async fn wait(&mut self) {
        self.0.recv().await;
    }
}
