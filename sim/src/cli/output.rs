//! A study's results as a table, CSV, JSON or a chart.

use std::collections::BTreeSet;

use anyhow::Result;

use super::row::{Row, text};
use crate::figures::{Chart, Point, Scale};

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

/// The parameters that were swept, without those that merely follow from the rules or from q.
fn swept(rows: &[Row]) -> Vec<usize> {
    let parameters = &rows[0].parameters;
    let from_file = parameters.iter().any(|(name, value)| *name == "zipf" && value.is_null());
    let same_rules = || rows.chunk_by(|one, other| one.text(0) == other.text(0));
    let is_swept = |&index: &usize| match parameters[index].0 {
        "rules" => same_rules().count() > 1,
        "nodes" if from_file => false,
        _ => same_rules().any(|rows| distinct_values(rows, index) > 1),
    };
    (0..parameters.len()).filter(is_swept).collect()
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
    if rows.iter().any(Row::rounds_q_up) {
        column("q in whole nodes", &|row| format!("{:.3}", row.report.adversary_share));
    }
    column("agreement failure (95%)", &|row| row.report.agreement_failure.to_string());
    column("by mana", &|row| row.report.agreement_failure_by_mana.to_string());
    column("strict", &|row| row.report.strict_failure.to_string());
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
    use serde_json::Value;

    use super::*;
    use crate::{Effort, Setting};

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
