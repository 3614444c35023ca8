//! What SIGHUP reads again. If any of it is bad, none of it is applied.

use std::sync::Arc;

use anyhow::Result;
use fpc_proto::{Digest, engine::Input, mana::ManaTable};
use tokio::sync::watch;

use super::Driver;
use crate::{
    files::{
        config::{Config, Settings},
        home::Home,
        keys, mana,
    },
    logging,
};

const REREAD: [&str; 5] = ["log_level", "token_file", "mana_file", "bootstrap", "keep_decisions"];

/// The files of the home that can change while the node runs.
pub struct Files {
    pub config: Config,
    pub table: ManaTable,
    pub token: Option<String>,
}

/// What the node has last taken from them.
pub struct Reloader {
    pub home: Home,
    pub flags: Settings,
    pub first: Config,
    pub table: Digest,
    pub token: watch::Sender<Option<blake3::Hash>>,
}

impl Files {
    pub fn read(home: &Home, config: Config) -> Result<Self> {
        let table = mana::read(&home.path().join(&config.mana_file))?;
        let token =
            config.token_file.as_ref().map(|file| keys::read_token(&home.path().join(file)));
        Ok(Self { table, token: token.transpose()?, config })
    }

    pub fn token_hash(&self) -> Option<blake3::Hash> {
        self.token.as_ref().map(|token| blake3::hash(token.as_bytes()))
    }
}

impl Driver {
    pub(super) fn reload(&mut self) -> Result<()> {
        let Reloader { home, flags, first, .. } = &self.reloader;
        let read = || {
            let files = Files::read(home, Config::load(home, flags.clone())?)?;
            crate::api::check_exposure(first.api, files.token.is_some())?;
            let (old, new) = (toml::Table::try_from(first)?, toml::Table::try_from(&files.config)?);
            let later = old
                .keys()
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
        self.reloader.token.send_replace(files.token_hash());
        self.network.add_bootstrap(&files.config.bootstrap);
        self.writer.keep(files.config.keep_decisions.0);
        let digest = files.table.digest();
        if std::mem::replace(&mut self.reloader.table, digest) != digest {
            let table = self.governance.terms().follow_moves(Arc::new(files.table))?;
            self.feed(Input::SetMana { handle: 0, table })?;
            self.writer.note_mana_file(digest);
        }
        tracing::info!("SIGHUP: read {} again", REREAD.join(", "));
        if !later.is_empty() {
            tracing::warn!("a change of {} needs a restart", later.join(", "));
        }
        Ok(())
    }
}
