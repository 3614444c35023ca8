//! What SIGHUP reads again. If any of it is bad, none of it is applied.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, ensure};
use fpc_proto::{Digest, engine::Input, mana::ManaTable};
use tokio::sync::watch;

use super::Driver;
use crate::{
    api::Tokens,
    files::{
        config::{Config, Settings},
        home::Home,
        keys, mana,
    },
    logging,
};

const REREAD: [&str; 7] = [
    "log_level",
    "token_file",
    "read_token_file",
    "mana_file",
    "bootstrap",
    "keep_decisions",
    "prune",
];

/// The files of the home that can change while the node runs.
pub struct Files {
    pub config: Config,
    pub table: ManaTable,
    pub tokens: Tokens,
}

/// What the node has last taken from them.
pub struct Reloader {
    pub home: Home,
    pub flags: Settings,
    pub first: Config,
    pub table: Digest,
    pub tokens: watch::Sender<Tokens>,
}

impl Files {
    pub fn read(home: &Home, config: Config) -> Result<Self> {
        let table = mana::read(&home.path().join(&config.mana_file))?;
        let read = |file: &Option<PathBuf>| {
            let token = file.as_ref().map(|file| keys::read_token(&home.path().join(file)));
            anyhow::Ok(token.transpose()?.map(|token| blake3::hash(token.as_bytes())))
        };
        let (full, read_only) = (read(&config.token_file)?, read(&config.read_token_file)?);
        ensure!(
            full.is_none() || full != read_only,
            "token_file and read_token_file hold the same token"
        );
        Ok(Self { table, tokens: Tokens { full, read_only }, config })
    }
}

impl Driver {
    pub(super) fn reload(&mut self) -> Result<()> {
        let Reloader { home, flags, first, .. } = &self.reloader;
        let read = || {
            let files = Files::read(home, Config::load(home, flags.clone())?)?;
            crate::api::check_exposure(first.api, files.tokens.full.is_some())?;
            let (old, new) = (toml::Table::try_from(first)?, toml::Table::try_from(&files.config)?);
            let later = (old.keys().chain(new.keys().filter(|key| !old.contains_key(*key))))
                .filter(|key| !REREAD.contains(&key.as_str()) && old.get(*key) != new.get(*key));
            let later: Vec<_> = later.cloned().collect();
            self.log.set_filter(logging::filter(&files.config.log_level)?)?;
            anyhow::Ok((files, later))
        };
        let Ok((files, later)) =
            read().inspect_err(|error| tracing::error!("SIGHUP changed nothing: {error:#}"))
        else {
            return Ok(());
        };
        self.reloader.tokens.send_replace(files.tokens);
        self.network.add_bootstrap(&files.config.bootstrap);
        self.writer.keep(files.config.keep_decisions.0, files.config.prune);
        let digest = files.table.digest();
        if std::mem::replace(&mut self.reloader.table, digest) != digest {
            let table = self.governance.terms().follow_moves(Arc::new(files.table))?;
            self.feed(Input::SetMana { handle: 0, table, expires: false })?;
            self.vet_table()?;
            self.writer.note_mana_file(digest);
        }
        tracing::info!("SIGHUP: read {} again", REREAD.join(", "));
        if !later.is_empty() {
            tracing::warn!("a change of {} needs a restart", later.join(", "));
        }
        Ok(())
    }
}
