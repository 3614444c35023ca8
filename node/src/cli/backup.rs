//! The commands that save a node, check what was saved, and put it back.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use fpc_daemon::{
    daemon::{self, Summary},
    files::{draft::is_stream, home::Home},
};

#[derive(clap::Args)]
#[command(subcommand_negates_reqs = true)]
pub struct Backup {
    #[command(subcommand)]
    other: Option<Other>,
    /// The node's folder
    #[arg(long, env = "FPCD_HOME", value_name = "DIR", required = true)]
    home: Option<PathBuf>,
    /// Where to write the copy; - is standard output
    #[arg(long, value_name = "FILE", required = true)]
    out: Option<PathBuf>,
    /// Save all that the node needs, its secret keys included, as a tar archive
    #[arg(long)]
    all: bool,
}

#[derive(clap::Subcommand)]
enum Other {
    /// Check a backup without restoring it
    Verify {
        /// The backup; - is standard input
        file: PathBuf,
    },
}

fn or_standard<'a>(path: &'a Path, stream: &'static str) -> &'a Path {
    if path == Path::new("-") { Path::new(stream) } else { path }
}

impl Backup {
    pub fn run(self) -> Result<()> {
        if let Some(Other::Verify { file }) = self.other {
            let Summary { database, files } =
                daemon::verify_backup(or_standard(&file, "/dev/stdin"))?;
            say!("sound       the database of node {}", database.owner.1);
            say!("network     {}", database.owner.0);
            say!(
                "holds       epoch {}, and {} decisions with spends",
                database.epoch,
                database.decisions
            );
            say!(
                "files       {}",
                if files.is_empty() {
                    "none".into()
                } else {
                    files.join(" ").escape_debug().to_string()
                }
            );
            return Ok(());
        }
        let (home, out) = self.home.zip(self.out).context("give --home and --out")?;
        let out = or_standard(&out, "/dev/stdout");
        ensure!(
            out != "/dev/stdout" || !std::io::stdout().is_terminal(),
            "a backup is not for a terminal; redirect it"
        );
        for file in daemon::back_up(&Home::new(home), out, self.all)? {
            eprintln!(
                "Warning: {} lies outside the home, and is not in the backup.",
                file.display()
            );
        }
        let keys = if self.all {
            "It holds the node's secret keys."
        } else {
            "It holds no keys; --all saves those too."
        };
        match is_stream(out) {
            true => eprintln!("Wrote the backup. {keys}"),
            false => say!("Wrote {} ({} kB). {keys}", out.display(), out.metadata()?.len() / 1000),
        }
        Ok(())
    }
}

pub fn restore(home: &Home, backup: &Path) -> Result<()> {
    if let Some(aside) = daemon::restore(home, or_standard(backup, "/dev/stdin"))? {
        say!("The database that was there is now {}.", aside.display());
    }
    say!("Restored. Start the node with `fpcd run --home {}`.", home.path().display());
    Ok(())
}
