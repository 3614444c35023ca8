//! Prometheus metrics. Every label value is a constant or a top holder, so their number is bounded.

use fpc_client::Status;
use fpc_proto::{
    engine::{Note, Refusal, RoundOutcome, Traffic, Write},
    votes,
};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use super::attendance::Attendance;

/// The label of each kind of reason for which a node is not ready.
pub(super) const CAUSES: [&str; 9] = [
    "blacklisted",
    "contradiction",
    "silent",
    "disk",
    "files",
    "clock",
    "beacon",
    "mana",
    "catching_up",
];

/// The label of each duty that a node can lose while it stays ready.
pub(super) const DUTIES: [&str; 3] = ["mana", "seat", "key"];

/// The engine's, and the two that only the daemon sees.
pub fn refusal_reasons() -> Vec<&'static str> {
    [&Refusal::ALL.map(Refusal::name)[..], &["bad_beacon", "other_network"]].concat()
}

/// A counter with one label.
#[derive(Clone)]
struct Counts {
    label: &'static str,
    family: Family<[(&'static str, &'static str); 1], Counter>,
}

impl Counts {
    fn add(&self, value: &'static str, amount: u64) {
        self.family.get_or_create(&[(self.label, value)]).inc_by(amount);
    }
}

pub struct Metrics {
    pub(super) attendance: Attendance,
    rounds: Counts,
    votes_ended: Counts,
    queries: Counts,
    statements: Counts,
    vlists: Counts,
    proofs: Counts,
    refusals: Counts,
    sent_messages: Counts,
    sent_bytes: Counts,
    signer_refusals: Counter,
    overruled: Counter,
    finality: Histogram,
    beacon_delay: Histogram,
    /// Name and help of each of the counts.
    described: Vec<(&'static str, &'static str, Counts)>,
}

impl Metrics {
    pub fn new() -> Self {
        let mut described = Vec::new();
        // Series exist from the start, or `increase` would miss their first event.
        let mut counts = |name, help, label, values: &[&'static str]| {
            let counts = Counts { label, family: Family::default() };
            values.iter().for_each(|value| counts.add(value, 0));
            described.push((name, help, counts.clone()));
            counts
        };
        let kinds = ["request", "reply", "gossip"];
        Self {
            attendance: Attendance::default(),
            rounds: counts(
                "rounds",
                "Rounds: counted, idle, or why skipped",
                "outcome",
                &RoundOutcome::ALL.map(RoundOutcome::name),
            ),
            votes_ended: counts(
                "votes_ended",
                "Votes that ended",
                "result",
                &["like", "dislike", "undecided"],
            ),
            queries: counts(
                "queries",
                "Queries sent, answered here, and answered by peers",
                "event",
                &["sent", "answered", "replied"],
            ),
            statements: counts(
                "statements",
                "Gossiped statements",
                "event",
                &["published", "received", "used"],
            ),
            vlists: counts(
                "vlists",
                "V-lists, and mismatches found in them",
                "event",
                &["served", "received", "mismatch"],
            ),
            proofs: counts(
                "proofs",
                "Proofs made here, and accepted from any source",
                "event",
                &["made", "accepted"],
            ),
            refusals: counts(
                "refusals",
                "Messages and peers that were refused",
                "reason",
                &refusal_reasons(),
            ),
            sent_messages: counts(
                "sent_messages",
                "Messages sent, without forwarded gossip",
                "kind",
                &kinds,
            ),
            sent_bytes: counts(
                "sent_bytes",
                "Their bytes, without transport framing",
                "kind",
                &kinds,
            ),
            signer_refusals: Counter::default(),
            overruled: Counter::default(),
            finality: Histogram::new(
                [0.005, 0.01, 0.025, 0.05, 0.1]
                    .into_iter()
                    .chain(exponential_buckets(0.25, 1.5, 20)),
            ),
            beacon_delay: Histogram::new(exponential_buckets(0.005, 2.0, 13)),
            described,
        }
    }

    pub fn note(&self, note: &Note) {
        let (counts, value) = match note {
            Note::RoundEnded { outcome, .. } => (&self.rounds, outcome.name()),
            Note::Refused { reason, .. } => (&self.refusals, reason.name()),
            Note::Finalized { took_ms } => return self.finality.observe(*took_ms as f64 / 1000.0),
            Note::SignerRefused(_) => {
                self.signer_refusals.inc();
                return;
            }
            Note::Overruled(_) => {
                self.overruled.inc();
                return;
            }
            Note::Signed(_) | Note::Heard(_) | Note::Certified(_) => return,
            Note::Traffic(Traffic::QuerySent) => (&self.queries, "sent"),
            Note::Traffic(Traffic::QueryAnswered) => (&self.queries, "answered"),
            Note::Traffic(Traffic::AnswerReceived) => (&self.queries, "replied"),
            Note::Traffic(Traffic::StatementPublished) => (&self.statements, "published"),
            Note::Traffic(Traffic::StatementReceived) => (&self.statements, "received"),
            Note::Traffic(Traffic::StatementUsed) => (&self.statements, "used"),
            Note::Traffic(Traffic::VListServed) => (&self.vlists, "served"),
            Note::Traffic(Traffic::VListReceived) => (&self.vlists, "received"),
            Note::Traffic(Traffic::VListMismatch) => (&self.vlists, "mismatch"),
            Note::Traffic(Traffic::ProofMade) => (&self.proofs, "made"),
            Note::Traffic(Traffic::ProofReceived) => (&self.proofs, "accepted"),
        };
        counts.add(value, 1);
    }

    pub fn storing(&self, writes: &[Write]) {
        let results = writes.iter().filter_map(|write| match write {
            Write::Vote(_, record) if record.status == votes::Status::Undecided => {
                Some("undecided")
            }
            Write::Vote(_, record) if record.has_won() => Some("like"),
            Write::Vote(_, record) => record.decision().map(|_| "dislike"),
            _ => None,
        });
        for run in Vec::from_iter(results).chunk_by(|one, next| one == next) {
            self.votes_ended.add(run[0], run.len() as u64);
        }
    }

    pub fn refused(&self, reason: &'static str) {
        self.refusals.add(reason, 1);
    }

    pub fn sent(&self, kind: &'static str, bytes: usize) {
        self.sent_messages.add(kind, 1);
        self.sent_bytes.add(kind, bytes as u64);
    }

    pub fn beacon_arrived(&self, delay_ms: u64) {
        self.beacon_delay.observe(delay_ms as f64 / 1000.0);
    }

    pub fn render(
        &self,
        status: &Status,
        more: &[(&str, &str, f64)],
        (problems, lost): ([bool; CAUSES.len()], [bool; DUTIES.len()]),
        dropped_lines: usize,
    ) -> String {
        let mut registry = Registry::with_prefix("fpcd");
        for (name, help, counts) in &self.described {
            registry.register(*name, *help, counts.family.clone());
        }
        registry.register(
            "signer_refusals",
            "Statements that would have contradicted this node's own, each of which is a bug",
            self.signer_refusals.clone(),
        );
        registry.register(
            "overruled_losses",
            "Reported losses that a certificate with other spends has replaced",
            self.overruled.clone(),
        );
        registry.register(
            "finality_seconds",
            "From submission to a final opinion",
            self.finality.clone(),
        );
        registry.register(
            "beacon_delay_seconds",
            "From a round's end to its value",
            self.beacon_delay.clone(),
        );
        let gauges = [
            ("round", "The current round", Some(status.round as f64)),
            ("period_seconds", "The length of a round", Some(status.period_ms as f64 / 1000.0)),
            ("ready", "1 if votes can become final", Some(f64::from(u8::from(status.ready)))),
            ("epoch", "How many times the mana table has changed", Some(status.epoch as f64)),
            (
                "table_differs",
                "1 if this node was given another table than the epoch's",
                Some(f64::from(u8::from(status.proposed_table.is_some()))),
            ),
            ("open_votes", "Votes that have not ended", Some(status.open_votes as f64)),
            (
                "reachable_mana",
                "The share of the mana that answers, own included",
                Some(status.reachable_mana),
            ),
            (
                "beacon_margin",
                "Committee members that may still fail",
                status.beacon.margin.map(|m| m as f64),
            ),
            (
                "clock_offset_seconds",
                "This clock ahead of the peers' median",
                status.clock_offset_ms.map(|ms| ms as f64 / 1000.0),
            ),
        ];
        let flags = |label, names: &[&'static str], values: &[bool]| {
            let family = Family::<[(&str, &str); 1], Gauge>::default();
            names.iter().zip(values).for_each(|(name, is)| {
                _ = family.get_or_create(&[(label, *name)]).set((*is).into())
            });
            family
        };
        registry.register(
            "not_ready",
            "1 for each kind of reason in /readyz",
            flags("cause", &CAUSES, &problems),
        );
        registry.register(
            "duty_lost",
            "1 for each duty that this node had, and has lost",
            flags("duty", &DUTIES, &lost),
        );
        let rounds = Family::<[(&str, String); 2], Counter>::default();
        for (holder, counts) in &self.attendance.holders {
            for (outcome, count) in ["in_time", "missed"].into_iter().zip(counts) {
                rounds
                    .get_or_create(&[("holder", holder.to_string()), ("outcome", outcome.into())])
                    .inc_by(*count);
            }
        }
        registry.register(
            "holder_rounds",
            "Rounds with a decision, by whether the holder was heard in them",
            rounds,
        );
        registry.register(
            "log_lines_dropped",
            "Lines that standard error did not take in time",
            ConstCounter::new(dropped_lines as u64),
        );
        let more = more.iter().map(|&(name, help, value)| (name, help, Some(value)));
        for (name, help, value) in gauges.into_iter().chain(more) {
            value
                .into_iter()
                .for_each(|value| registry.register(name, help, ConstGauge::new(value)));
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        _ = encode(&mut text, &registry);
        text
    }
}
