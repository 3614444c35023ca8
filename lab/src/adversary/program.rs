//! The JSON lines between an adversary and its user's program. `docs/adversary.md` specifies them.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use fpc_proto::{
    NodeId, Round, Stance, VoteId,
    mana::ManaTable,
    statement::{Opinions, Statement},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::subprocess::Subprocess;

/// By their byte in a statement.
const STANCES: [&str; 10] = [
    "unknown",
    "dormant",
    "dislike",
    "dislike-locked",
    "dislike-marked",
    "like",
    "like-locked",
    "like-marked",
    "defer",
    "defer-locked",
];
const MAX_DELAY_MS: u64 = 60_000;

/// A command, and the words in which a scenario speaks to it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub command: String,
    pub folder: Option<PathBuf>,
    /// By their numbers. If there are none, the holders are numbered by rank.
    pub nodes: Vec<NodeId>,
    /// The one that is called round 0.
    pub first_round: Round,
    pub names: Vec<(VoteId, String)>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Answer {
    votes: BTreeMap<String, String>,
    drop: bool,
    delay_ms: u64,
}

/// What becomes of a message that is not dropped.
#[derive(Default)]
pub(super) struct Verdict {
    /// In place of those of its statement.
    pub opinions: Option<Opinions>,
    pub delay_ms: u64,
}

/// A running program. After its first fault it gets no more lines, and every message is dropped.
pub(super) struct Session {
    program: Program,
    names: BTreeMap<VoteId, String>,
    process: Option<Subprocess>,
    failure: Arc<OnceLock<String>>,
}

fn excerpt(text: &str) -> String {
    format!("{:?}", text.trim_end().chars().take(80).collect::<String>())
}

impl Session {
    pub fn start(
        mut program: Program,
        (own, allies): (NodeId, &[NodeId]),
        table: &ManaTable,
        failure: Arc<OnceLock<String>>,
    ) -> Self {
        if program.nodes.is_empty() {
            program.nodes = table.ids().to_vec();
        }
        let started = Subprocess::start(&program.command, program.folder.as_deref());
        let names = std::mem::take(&mut program.names).into_iter().collect();
        let mut session = Self { program, names, process: None, failure };
        session.process = session.unless_failed(started);
        let allies: Vec<_> = allies.iter().map(|ally| session.number(ally)).collect();
        let (node, nodes) = (session.number(&own), session.program.nodes.len());
        let line =
            json!({"event": "start", "version": 1, "node": node, "nodes": nodes, "allies": allies});
        session.send(line, false);
        session
    }

    fn unless_failed<T>(&mut self, result: Result<T, String>) -> Option<T> {
        let fail = |why| {
            _ = self.failure.set(format!("the program {} {why}", excerpt(&self.program.command)));
            self.process = None;
        };
        result.map_err(fail).ok()
    }

    fn send(&mut self, line: Value, is_question: bool) -> Option<Vec<u8>> {
        let answer = self.process.as_mut()?.send(line.to_string(), is_question);
        self.unless_failed(answer)
    }

    fn number(&self, node: &NodeId) -> Option<usize> {
        self.program.nodes.iter().position(|it| it == node)
    }

    fn name(&self, vote: &VoteId) -> String {
        self.names.get(vote).cloned().unwrap_or_else(|| vote.to_string())
    }

    fn line(&self, event: &str, via: &str, round: Round, statement: Option<&Statement>) -> Value {
        let stances =
            statement.iter().flat_map(|it| it.list.ids().iter().zip(it.opinions.stances()));
        let word =
            |(vote, stance): (_, Stance)| (self.name(vote), STANCES[stance.to_byte() as usize]);
        let round = round.wrapping_sub(self.program.first_round).cast_signed();
        let votes: BTreeMap<_, _> = stances.map(word).collect();
        json!({"event": event, "via": via, "round": round, "votes": votes})
    }

    pub fn hear(&mut self, via: &str, statement: &Statement, table: &ManaTable) {
        let mut line = self.line("hear", via, statement.round, Some(statement));
        line["from"] = json!(self.number(&statement.signer));
        line["mana"] = json!(table.mana(&statement.signer).to_string());
        self.send(line, false);
    }

    /// Asks about a message, with its statement if it has one. `None` drops it.
    pub fn say(
        &mut self,
        (via, to): (&str, Option<NodeId>),
        round: Round,
        statement: Option<&Statement>,
    ) -> Option<Verdict> {
        let mut line = self.line("say", via, round, statement);
        line["to"] = json!(to.and_then(|to| self.number(&to)));
        let answer = self.send(line, true)?;
        let verdict = self.read(&answer, statement).map_err(|why| {
            format!("answered {}: {why}", excerpt(&String::from_utf8_lossy(&answer)))
        });
        self.unless_failed(verdict)?
    }

    fn read(&self, answer: &[u8], said: Option<&Statement>) -> Result<Option<Verdict>, String> {
        if !answer.trim_ascii_start().starts_with(b"{") {
            return Err("an answer is a JSON object, such as {}; print other text to stderr".into());
        }
        let Answer { mut votes, drop, delay_ms } =
            serde_json::from_slice(answer).map_err(|error| excerpt(&error.to_string()))?;
        if delay_ms > MAX_DELAY_MS {
            return Err(format!("delay_ms must be at most {MAX_DELAY_MS}"));
        }
        let mut opinions = said.map(|statement| statement.opinions.clone());
        for (index, vote) in said.iter().flat_map(|it| it.list.ids()).enumerate() {
            let Some(word) = votes.remove(&self.name(vote)) else { continue };
            let byte = STANCES.iter().position(|it| *it == word);
            let stance = byte.and_then(|byte| Stance::from_byte(byte as u8));
            let stance =
                stance.ok_or_else(|| format!("a stance is one of {}", STANCES.join(", ")))?;
            opinions.iter_mut().for_each(|opinions| opinions.set_stance(index, stance));
        }
        match votes.keys().next() {
            Some(vote) => Err(format!("the line did not list the vote {}", excerpt(vote))),
            None => Ok((!drop).then_some(Verdict { opinions, delay_ms })),
        }
    }
}
