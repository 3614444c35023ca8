//! A key ceremony among running nodes.
//!
//! It owns one ceremony's folder, and a thread for each step, so that no round waits for a pairing.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread::JoinHandle,
};

use anyhow::{Result, anyhow};
use ed25519_dalek::SigningKey;
use fpc_proto::{Digest, NodeId};

use crate::{
    beacon::CommitteeKey,
    dkg::{self, CeremonyFile, Folder, Reached, Stage, shares},
    files::{
        home::Home,
        text::{self, Access, MAX_FILE_BYTES},
    },
};

type Files = BTreeMap<Stage, String>;
/// This node's files after a step, and the key once it has its share.
type Stepped = Result<(Files, Option<CommitteeKey>)>;

pub(super) struct Ceremony {
    plan: CeremonyFile,
    received: BTreeSet<(NodeId, Stage)>,
    /// `None` while there is nothing new to step on.
    unwritten: Option<Vec<(NodeId, Stage, String)>>,
    step: Option<JoinHandle<Stepped>>,
    pub own_files: Files,
    pub result: Option<CommitteeKey>,
    pub problem: Option<String>,
}

fn step(
    home: &Home,
    key: &SigningKey,
    plan: &CeremonyFile,
    files: Vec<(NodeId, Stage, String)>,
) -> Stepped {
    let (id, path) = (NodeId::of(key), home.ceremonies().join(plan.ceremony.to_string()));
    let folder = Folder { path: &path, ceremony: plan };
    for (author, stage, content) in files {
        if !folder.file(stage, author).exists() {
            text::write(&folder.file(stage, author), &content, Access::Public)?;
        }
    }
    let old_share =
        plan.resharing.as_ref().map(|it| shares::find(home, &it.previous, id)).transpose()?;
    let result =
        match dkg::advance(&folder, key, &path, old_share.flatten().map(|(_, secret)| secret))? {
            Reached::Share(committee, secret) => {
                Some(shares::keep(home, &committee, (id, secret)).map(|()| committee)?)
            }
            Reached::Waiting(_) | Reached::Dealt => None,
        };
    let own = [Stage::Deal, Stage::Ack, Stage::Log].map(|stage| (stage, folder.file(stage, id)));
    let own = own.into_iter().filter(|(_, file)| file.exists());
    let own = own.map(|(stage, file)| Ok((stage, text::read(&file, MAX_FILE_BYTES)?)));
    Ok((own.collect::<Result<_>>()?, result))
}

impl Ceremony {
    pub fn new(plan: CeremonyFile) -> Self {
        let (received, step, own_files, result, problem) = Default::default();
        Self { plan, received, unwritten: Some(Vec::new()), step, own_files, result, problem }
    }

    pub fn id(&self) -> Digest {
        self.plan.ceremony
    }

    pub fn involves(&self, node: &NodeId) -> bool {
        self.plan.members.contains(node) || self.plan.dealers().contains(node)
    }

    /// Only an author's first file of each stage counts.
    pub fn receive(&mut self, from: NodeId, files: Files) {
        for (stage, content) in files {
            if self.plan.authors(stage).contains(&from) && self.received.insert((from, stage)) {
                self.unwritten.get_or_insert_default().push((from, stage, content));
            }
        }
    }

    /// Returns whether this node has new files or a result to tell of.
    pub fn advance(&mut self, home: &Home, key: &SigningKey) -> bool {
        let before = (self.own_files.len(), self.result.is_some());
        if let Some(ended) = self.step.take_if(|step| step.is_finished()) {
            match ended.join().unwrap_or_else(|_| Err(anyhow!("the ceremony's thread has failed")))
            {
                Ok((files, result)) => {
                    (self.own_files, self.result, self.problem) = (files, result, None)
                }
                Err(error) => {
                    tracing::error!("the key ceremony cannot go on: {error:#}");
                    self.problem = Some(format!("{error:#}"));
                }
            }
        }
        if self.step.is_none()
            && let Some(files) = self.unwritten.take()
        {
            let (home, key, plan) = (home.clone(), key.clone(), self.plan.clone());
            let thread = std::thread::Builder::new().spawn(move || step(&home, &key, &plan, files));
            self.step = thread.inspect_err(|error| self.problem = Some(error.to_string())).ok();
        }
        before != (self.own_files.len(), self.result.is_some())
    }
}
