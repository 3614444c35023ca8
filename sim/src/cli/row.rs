use fpc_proto::rules::Hardening;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::{Effort, Mana, Report, Setting};

/// One point: its parameters, and what came of them.
pub(super) struct Row {
    pub parameters: Vec<(&'static str, Value)>,
    pub report: Report,
}

impl Row {
    pub fn new(name: &str, setting: &Setting, effort: &Effort, report: Report) -> Self {
        let Setting { rules, faults, .. } = setting;
        let hardened = |field: fn(Hardening) -> Value| rules.hardening.map_or(Value::Null, field);
        let classic = |value: Value| if rules.is_certified() { Value::Null } else { value };
        let zipf = if let Mana::Zipf { s, .. } = setting.mana { Some(s) } else { None };
        let parameters = vec![
            ("rules", json!(name)),
            ("adversary", json!(setting.strategy.to_string())),
            ("nodes", json!(report.nodes)),
            ("zipf", json!(zipf)),
            ("q", json!(setting.q)),
            ("p0", json!(setting.p0)),
            ("k", json!(rules.k)),
            ("tau", json!(rules.tau)),
            ("beta", json!(rules.beta)),
            ("l", classic(json!(rules.l))),
            ("l2", classic(json!(rules.l2))),
            ("max_rounds", json!(rules.max_rounds)),
            ("alpha", json!(setting.alpha)),
            ("own_bias", json!(rules.own_bias)),
            ("distinct_peers", json!(rules.distinct_peers)),
            ("gossipers", json!(setting.uses_gossipers().then_some(setting.gossipers))),
            ("contested_factor", json!(rules.contested_factor())),
            ("firm_support", hardened(|hardening| json!(hardening.firm_support))),
            ("doubt_support", hardened(|hardening| json!(hardening.doubt_support))),
            ("clear_margin", hardened(|hardening| json!(hardening.clear_margin))),
            ("clear_rounds", hardened(|hardening| json!(hardening.clear_rounds))),
            ("patience", hardened(|hardening| json!(hardening.patience))),
            ("detection", json!(faults.detection)),
            ("loss", json!(faults.loss)),
            ("unknown", json!(faults.unknown)),
            ("mana_error", json!(faults.mana_error)),
            ("full_every", json!(rules.certification.map(|it| it.full_every))),
            ("offline", json!(setting.stage.offline)),
            ("stagger", json!(setting.stage.stagger)),
            ("rivals", json!(setting.stage.rivals)),
            ("runs", json!(effort.runs)),
            ("seed", json!(effort.seed)),
        ];
        Self { parameters, report }
    }

    pub fn fields(&self) -> Vec<(String, Value)> {
        let report = &self.report;
        let rates = [
            ("agreement_failure", report.agreement_failure),
            ("agreement_failure_by_mana", report.agreement_failure_by_mana),
            ("strict_failure", report.strict_failure),
            ("integrity", report.integrity),
            ("termination", report.termination),
            ("detected", report.detection),
        ];
        let means = [("mean_node_rounds", report.node_rounds), ("mean_queries", report.queries)];
        let estimates =
            (rates.map(|(name, rate)| (name, rate.value(), rate.interval())).into_iter())
                .chain(means.map(|(name, mean)| (name, mean.value, mean.interval())));

        let mut fields: Vec<_> =
            self.parameters.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
        for (name, value, (low, high)) in estimates {
            for (suffix, number) in [("", value), ("_low", low), ("_high", high)] {
                fields.push((format!("{name}{suffix}"), json!(number)));
            }
        }
        fields.push(("mean_queries_per_round".into(), json!(report.queries_per_round())));
        fields.push(("mean_last_round".into(), json!(report.last_round)));
        fields.push(("adversary_share".into(), json!(report.adversary_share)));
        fields
    }

    pub fn rounds_q_up(&self) -> bool {
        let q = self.parameters.iter().find(|(name, _)| *name == "q").and_then(|(_, q)| q.as_f64());
        q.is_some_and(|q| self.report.adversary_share > q + 0.0005)
    }

    pub fn text(&self, parameter: usize) -> String {
        text(&self.parameters[parameter].1)
    }

    pub fn label(&self, parameters: impl Iterator<Item = usize>) -> String {
        let given = parameters.filter(|&index| !self.parameters[index].1.is_null());
        given
            .map(|index| format!("{}={}", self.parameters[index].0, self.text(index)))
            .collect::<Vec<_>>()
            .join(" ")
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.fields())
    }
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
