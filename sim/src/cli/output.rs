//! A study's results as a table, CSV, JSON or a chart.

use std::collections::BTreeSet;

use anyhow::Result;
use fpc_proto::rules::Hardening;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::{
    Effort, Mana, Report, Setting,
    figures::{Chart, Point, Scale},
};

/// One point: its parameters, and what came of them.
pub(super) struct Row {
    parameters: Vec<(&'static str, Value)>,
    report: Report,
}

impl Row {
    pub fn new(name: &str, setting: &Setting, effort: &Effort, report: Report) -> Self {
        let Setting { rules, faults, .. } = setting;
        let hardened = |field: fn(Hardening) -> Value| rules.hardening.map_or(Value::Null, field);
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
            ("l", json!(rules.l)),
            ("l2", json!(rules.l2)),
            ("max_rounds", json!(rules.max_rounds)),
            ("alpha", json!(setting.alpha)),
            ("own_bias", json!(rules.own_bias)),
            ("distinct_peers", json!(rules.distinct_peers)),
            ("gossipers", json!(rules.hardening.map(|_| setting.gossipers))),
            ("contested_factor", hardened(|hardening| json!(hardening.contested_factor))),
            ("firm_support", hardened(|hardening| json!(hardening.firm_support))),
            ("doubt_support", hardened(|hardening| json!(hardening.doubt_support))),
            ("clear_margin", hardened(|hardening| json!(hardening.clear_margin))),
            ("clear_rounds", hardened(|hardening| json!(hardening.clear_rounds))),
            ("patience", hardened(|hardening| json!(hardening.patience))),
            ("detection", json!(faults.detection)),
            ("loss", json!(faults.loss)),
            ("unknown", json!(faults.unknown)),
            ("mana_error", json!(faults.mana_error)),
            ("runs", json!(effort.runs)),
            ("seed", json!(effort.seed)),
        ];
        Self { parameters, report }
    }

    fn fields(&self) -> Vec<(String, Value)> {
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
        fields
    }

    fn text(&self, parameter: usize) -> String {
        text(&self.parameters[parameter].1)
    }

    fn label(&self, parameters: impl Iterator<Item = usize>) -> String {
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

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(super) fn json(rows: &[Row]) -> Result<String> {
    Ok(match rows {
        [row] => serde_json::to_string_pretty(row),
        rows => serde_json::to_string_pretty(rows),
    }?)
}

pub(super) fn csv(rows: &[Row]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(rows[0].fields().iter().map(|(name, _)| name))?;
    for row in rows {
        writer.write_record(row.fields().iter().map(|(_, value)| text(value)))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn distinct_values(rows: &[Row], parameter: usize) -> usize {
    rows.iter().map(|row| row.text(parameter)).collect::<BTreeSet<_>>().len()
}

/// The parameters that were swept, which leaves out those that merely follow from the rules.
fn swept(rows: &[Row]) -> Vec<usize> {
    let same_rules = || rows.chunk_by(|one, other| one.text(0) == other.text(0));
    let is_swept = |&index: &usize| match index {
        0 => same_rules().count() > 1,
        _ => same_rules().any(|rows| distinct_values(rows, index) > 1),
    };
    (0..rows[0].parameters.len()).filter(is_swept).collect()
}

pub(super) fn table(rows: &[Row]) -> String {
    let swept = swept(rows);
    let fixed = (0..rows[0].parameters.len()).filter(|&index| distinct_values(rows, index) == 1);
    let mut columns: Vec<Vec<String>> = Vec::new();
    let mut column = |title: &str, cell: &dyn Fn(&Row) -> String| {
        columns.push(std::iter::once(title.to_owned()).chain(rows.iter().map(cell)).collect());
    };
    for &index in &swept {
        column(rows[0].parameters[index].0, &|row| row.text(index));
    }
    column("agreement failure (95%)", &|row| row.report.agreement_failure.to_string());
    column("by mana", &|row| format!("{:.5}", row.report.agreement_failure_by_mana.value()));
    column("strict", &|row| format!("{:.5}", row.report.strict_failure.value()));
    column("integrity", &|row| format!("{:.4}", row.report.integrity.value()));
    column("termination", &|row| format!("{:.4}", row.report.termination.value()));
    column("rounds", &|row| format!("{:.2}", row.report.node_rounds.value));
    column("queries", &|row| format!("{:.1}", row.report.queries.value));
    if rows.iter().any(|row| row.report.detection.count > 0) {
        column("detected", &|row| format!("{:.4}", row.report.detection.value()));
    }

    let widths: Vec<_> =
        columns.iter().map(|cells| cells.iter().map(String::len).max().unwrap_or(0)).collect();
    let mut table = format!("{}\n\n", rows[0].label(fixed));
    for line in 0..=rows.len() {
        let cells =
            columns.iter().zip(&widths).map(|(cells, width)| format!("{:width$}  ", cells[line]));
        table += cells.collect::<String>().trim_end();
        table.push('\n');
    }
    table
}

pub(super) fn chart(rows: &[Row]) -> Chart {
    let (swept, parameters) = (swept(rows), &rows[0].parameters);
    let numeric = (0..parameters.len()).filter(|&index| parameters[index].1.is_number());
    // Among equals the earliest wins, so a single point is drawn against the number of nodes.
    let x =
        numeric.rev().max_by_key(|index| (swept.contains(index), distinct_values(rows, *index)));
    let x = x.unwrap_or_default();
    let axes = ((parameters[x].0, Scale::Linear), ("agreement failure", Scale::Log));
    let mut chart = Chart::new("Agreement failure, with 95% intervals", axes.0, axes.1);
    for row in rows {
        let label = row.label(swept.iter().copied().filter(|&index| index != x));
        let position = row.parameters[x].1.as_f64().unwrap_or_default();
        chart.add(&label, Point::rate(position, row.report.agreement_failure));
    }
    chart
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_point_is_one_json_object_and_no_failure_still_has_an_upper_bound() {
        let setting =
            Setting { strategy: crate::Strategy::Opposite, ..Setting::named("vanilla").unwrap() };
        let effort = Effort::new(100, 1);
        let rows =
            [Row::new("vanilla", &setting, &effort, crate::simulate(&setting, &effort).unwrap())];
        let object: Value = serde_json::from_str(&json(&rows).unwrap()).unwrap();
        for key in ["strict_failure", "integrity", "mean_node_rounds", "mean_queries"] {
            assert!(object[key].is_f64(), "{key}");
        }
        assert_eq!(object["agreement_failure"], 0.0);
        assert!((object["agreement_failure_high"].as_f64().unwrap() - 0.037).abs() < 0.001);
    }
}
