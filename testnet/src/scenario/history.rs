//! What happened in a run, node by node.

use serde::Serialize;

use super::{faults::Fault, spec::Scenario};

/// Past this only faults and violations are kept.
const MAX_EVENTS: usize = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Submitted,
    Liked,
    Disliked,
    Blacklisted,
    Restored,
    Epoch,
    Fault,
    Violation,
}

#[derive(Serialize)]
pub struct Event {
    /// Since round 0 began.
    pub ms: u64,
    /// Null for a fault of the whole network.
    pub node: Option<usize>,
    pub kind: Kind,
    pub text: String,
}

#[derive(Serialize)]
pub struct History {
    version: u64,
    pub round_ms: u64,
    /// For each node: `honest`, its strategies, or whose twin it is.
    pub roles: Vec<String>,
    pub events: Vec<Event>,
    pub omitted: u64,
}

impl History {
    pub fn new(scenario: &Scenario) -> Self {
        let plan = &scenario.plan;
        let role = |(node, key): (usize, usize)| {
            let attacks = scenario.attacks.iter().filter(|it| it.nodes.contains(&node));
            match plan.twins.iter().position(|twin| *twin == key) {
                Some(_) if node != key => format!("twin of {key}"),
                Some(place) => format!("twin of {}", plan.nodes + place),
                None if scenario.is_honest(node) => "honest".into(),
                None => Vec::from_iter(attacks.filter_map(|it| it.script.label())).join(", "),
            }
        };
        let roles = plan.key_of_each().enumerate().map(role).collect();
        Self { version: 1, round_ms: plan.round_ms, roles, events: Vec::new(), omitted: 0 }
    }

    pub fn add(&mut self, ms: u64, node: Option<usize>, kind: Kind, text: String) {
        if self.events.len() < MAX_EVENTS || kind >= Kind::Fault {
            let place = self.events.partition_point(|event| event.ms <= ms);
            self.events.insert(place, Event { ms, node, kind, text });
        } else {
            self.omitted += 1;
        }
    }

    pub fn add_fault(&mut self, ms: u64, fault: &Fault) {
        self.add(ms, None, Kind::Fault, fault.describe());
        if let Fault::Nodes(nodes, _) = fault {
            nodes.iter().for_each(|node| self.add(ms, Some(*node), Kind::Fault, fault.describe()));
        }
    }
}
