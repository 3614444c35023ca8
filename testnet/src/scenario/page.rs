//! Draws a history as one page without scripts: a lane for each node, and time from left to right.

use std::{collections::BTreeMap, fmt::Write};

use super::history::{Event, History, Kind};

const LABELS_PX: u64 = 190;
const TIME_PX: u64 = 960;
const LANE_PX: u64 = 44;
/// Events of one kind that fall within this on a lane share a symbol.
const SYMBOL_PX: u64 = 8;
const LINES_PER_SYMBOL: usize = 12;

const STYLE: &str = "body{font:15px system-ui,sans-serif;margin:2em;color:#222;background:#fff}\
svg{max-width:100%;height:auto;font-size:13px}line{stroke:#ccc}line.fault{stroke:#b36b00;stroke-dasharray:4}\
line.violation{stroke:#c00;stroke-width:2}.symbol{text-anchor:middle;cursor:default;fill:currentColor}\
.submitted{color:#666}.liked{color:#087830}.disliked{color:#1558b0}.blacklisted,.restored{color:#722a90}\
.fault{color:#9a5b00}.violation{color:#c00;font-weight:bold}text.violation{font-size:26px}td{padding-right:1em}";

/// Its class, its symbol, its meaning and its height within a lane.
fn look(kind: Kind) -> (&'static str, char, &'static str, u64) {
    match kind {
        Kind::Submitted => ("submitted", '▾', "a vote is submitted", 12),
        Kind::Liked => ("liked", '●', "a final like", 24),
        Kind::Disliked => ("disliked", '○', "a final dislike", 36),
        Kind::Blacklisted => ("blacklisted", '■', "it blacklists a node", 12),
        Kind::Restored => ("restored", '□', "it reports a restore", 12),
        Kind::Epoch => ("epoch", '▸', "a new table or new terms", 36),
        Kind::Fault => ("fault", '◆', "a fault", 24),
        Kind::Violation => ("violation", '×', "a violation", 29),
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn draw_lanes(page: &mut String, history: &History) -> std::fmt::Result {
    let rounds = history.events.last().map_or(0, |last| last.ms / history.round_ms) + 1;
    let x = |ms: u64| LABELS_PX + ms * TIME_PX / (rounds * history.round_ms);
    let top = |node: Option<usize>| node.map_or(0, |node| node as u64 + 1) * LANE_PX + 16;
    let (right, bottom) = (LABELS_PX + TIME_PX + 20, top(Some(history.roles.len())));
    writeln!(
        page,
        "<svg width='{right}' viewBox='0 0 {right} {bottom}' role='img' aria-label='The run, with a lane for each node'>"
    )?;
    writeln!(page, "<text y='12'>round</text><text y='{}'>network</text>", top(None) + 24)?;
    for round in (0..rounds).step_by(rounds.div_ceil(24) as usize) {
        let x = x(round * history.round_ms);
        writeln!(
            page,
            "<line x1='{x}' x2='{x}' y2='{bottom}'/><text x='{}' y='12'>{round}</text>",
            x + 3
        )?;
    }
    for (node, role) in history.roles.iter().enumerate() {
        let (y, short) = (top(Some(node)), escaped(&role.chars().take(20).collect::<String>()));
        writeln!(page, "<line class='lane' x2='{right}' y1='{y}' y2='{y}'/>")?;
        writeln!(
            page,
            "<text y='{}'>{node}: {short}<title>{}</title></text>",
            y + 24,
            escaped(role)
        )?;
    }
    let mut groups = BTreeMap::<_, Vec<&Event>>::new();
    for event in &history.events {
        groups.entry((event.kind, event.node, x(event.ms) / SYMBOL_PX)).or_default().push(event);
    }
    for ((kind, node, _), events) in groups {
        let ((class, symbol, _, height), x) = (look(kind), x(events[0].ms));
        if node.is_none() || kind == Kind::Violation {
            writeln!(page, "<line class='{class}' x1='{x}' x2='{x}' y1='16' y2='{bottom}'/>")?;
        }
        let lines =
            events.iter().take(LINES_PER_SYMBOL).map(|it| format!("{} ms: {}", it.ms, it.text));
        let rest = events.len().checked_sub(LINES_PER_SYMBOL).filter(|rest| *rest > 0);
        let title =
            Vec::from_iter(lines.chain(rest.map(|rest| format!("and {rest} more")))).join("\n");
        let y = top(node) + height;
        writeln!(
            page,
            "<text class='symbol {class}' x='{x}' y='{y}'>{symbol}<title>{}</title></text>",
            escaped(&title)
        )?;
    }
    writeln!(page, "</svg>")
}

pub fn draw(title: &str, history: &History) -> Result<String, std::fmt::Error> {
    use Kind::{Blacklisted, Disliked, Epoch, Fault, Liked, Restored, Submitted, Violation};
    let title = escaped(title);
    let mut page = format!(
        "<!doctype html>\n<html lang='en'><meta charset='utf-8'><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n<p>"
    );
    for (class, symbol, meaning, _) in
        [Submitted, Liked, Disliked, Blacklisted, Restored, Epoch, Fault, Violation].map(look)
    {
        write!(page, "<span class='{class}'>{symbol}</span>&nbsp;{meaning}&emsp;")?;
    }
    writeln!(page, "<br>Point at a symbol to read it.</p>")?;
    draw_lanes(&mut page, history)?;
    writeln!(page, "<table>")?;
    for Event { ms, kind, text, .. } in
        history.events.iter().filter(|it| it.node.is_none() || it.kind == Violation)
    {
        let (class, round) = (look(*kind).0, ms / history.round_ms);
        writeln!(page, "<tr class='{class}'><td>round {round}<td>{}", escaped(text))?;
    }
    Ok(page + "</table></html>\n")
}
