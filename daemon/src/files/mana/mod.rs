//! Reads a mana table from CSV or JSON. Every refusal names its line.

mod amounts;
mod csv_rows;
mod json_rows;

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fpc_client::ManaRow;
use fpc_proto::{
    NodeId,
    mana::{MAX_HOLDERS, ManaError, ManaTable},
};

pub use self::amounts::read_amounts;
use super::text::{self, quoted};

pub const MAX_MANA_BYTES: u64 = 128 << 20;
/// Also for a header or a title, and for a row with line breaks in quotes.
const MAX_ROW_BYTES: usize = 64 << 10;

fn too_wide(line: usize) -> String {
    format!("line {line}: the row is longer than {MAX_ROW_BYTES} bytes")
}

/// The rows so far, and the line of each.
#[derive(Default)]
struct Rows {
    rows: Vec<(NodeId, u64)>,
    lines: Vec<usize>,
}

impl Rows {
    fn push(&mut self, line: usize, node: &str, amount: &str) -> Result<()> {
        ensure!(self.rows.len() < MAX_HOLDERS, ManaError::TooLarge);
        ensure!(node.len() + amount.len() <= MAX_ROW_BYTES, too_wide(line));
        let id = node
            .trim()
            .parse()
            .map_err(|error| anyhow!("line {line}: bad node id {}: {error}", quoted(node)))?;
        let mana = parse_amount(amount)
            .map_err(|why| anyhow!("line {line}: the mana {} {why}", quoted(amount)))?;
        self.rows.push((id, mana));
        self.lines.push(line);
        Ok(())
    }
}

/// A whole number, also as a spreadsheet formats it, unless it could be read in two ways.
fn parse_amount(text: &str) -> Result<u64, &'static str> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let text = text.trim().trim_start_matches(['+', '\'']);
    if text.starts_with(['-', '\u{2212}', '(']) {
        return Err("is negative");
    }
    if let Some((digits, exponent)) = text
        .split_once(['e', 'E'])
        .filter(|(digits, _)| digits.starts_with(|c: char| c.is_ascii_digit()))
    {
        let (whole, fraction) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
        let is_exact = exponent.parse() == Ok(fraction.len());
        let exact = format!("{whole}{fraction}").parse().ok().filter(|_| is_exact);
        return exact.ok_or("may have been rounded by a spreadsheet; write all its digits");
    }
    let marks: Vec<_> = text.matches(['.', ',']).collect();
    let whole = match text.rsplit_once(['.', ',']) {
        Some((_, last)) if last.len() == 3 && is_digits(last) && marks.len() == 1 => {
            return Err("could hold a thousands separator or a decimal mark; write digits only");
        }
        Some((whole, last))
            if marks.iter().filter(|mark| Some(*mark) == marks.last()).count() == 1 =>
        {
            if !last.bytes().all(|byte| byte == b'0') {
                return Err(
                    "is not a whole number; write digits only, with no fraction or exponent",
                );
            }
            whole
        }
        _ => text,
    };
    let groups: Vec<_> =
        whole.split(['.', ',', ' ', '\'', '_', '\u{a0}', '\u{202f}', '\u{2019}']).collect();
    let grouped = groups.len() == 1
        || (groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3));
    if !grouped || !groups.iter().all(|group| is_digits(group)) {
        return Err("is not a whole number; write digits only");
    }
    groups.concat().parse().map_err(|_| "does not fit in 64 bits")
}

pub fn parse(content: &str) -> Result<ManaTable> {
    let mut rows = Rows::default();
    if content.trim_start().starts_with(['[', '{']) {
        json_rows::read(content, &mut rows)?;
    } else {
        csv_rows::read(content, &mut rows)?;
    }
    match ManaTable::new(rows.rows) {
        Err(ManaError::Duplicate { node, first, second }) => {
            bail!(
                "line {}: {node} is a duplicate of line {}",
                rows.lines[second],
                rows.lines[first]
            )
        }
        table => Ok(table?),
    }
}

pub fn read(path: &Path) -> Result<ManaTable> {
    parse(&text::read(path, MAX_MANA_BYTES)?)
        .with_context(|| format!("{} is not a valid mana file", path.display()))
}

pub fn to_csv(table: &ManaTable) -> String {
    table.rows().fold("node,mana\n".into(), |csv, (node, mana)| csv + &format!("{node},{mana}\n"))
}

pub fn from_rows(rows: &[ManaRow]) -> Result<ManaTable> {
    let rows = rows.iter().map(|row| Ok((row.node.parse()?, row.mana)));
    Ok(ManaTable::new(rows.collect::<Result<_>>()?)?)
}

/// Whether jq 1.6 and JavaScript, which hold numbers as doubles, keep this one.
pub fn survives_doubles(amount: u64) -> bool {
    amount <= 1 << 53
}

/// A holder whose weight in `new` is what such a tool makes of that in `old`.
pub fn find_rounded(new: &ManaTable, old: &ManaTable) -> Option<NodeId> {
    let is_rounded = |(node, mana): &(NodeId, u64)| {
        let exact = old.mana(node);
        let printed = [format!("{}", exact as f64), format!("{:.0}", exact as f64)];
        *mana != exact && printed.contains(&mana.to_string())
    };
    new.rows().filter(|(_, mana)| !survives_doubles(*mana)).find(is_rounded).map(|(node, _)| node)
}

/// As the API takes and gives it.
pub fn to_rows(table: &ManaTable) -> Vec<ManaRow> {
    table.rows().map(|(node, mana)| ManaRow::new(node.to_string(), mana)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(template: &str) -> String {
        template
            .replace("<A>", &NodeId([1; 32]).to_string())
            .replace("<B>", &NodeId([2; 32]).to_string())
    }

    #[test]
    fn a_table_as_people_save_it_reads_like_the_clean_one() {
        let clean = filled("node,mana\n<A>,1000000\n<B>,7\n");
        let utf16 = |unit: fn(u16) -> [u8; 2]| {
            format!("\u{feff}{clean}").encode_utf16().flat_map(unit).collect()
        };
        let saved = [
            "\u{feff}node,mana\r\n<A>,1000000\r\n<B>,7",
            "sep=;\nMana table;\n;\n NODE ; Mana \n\n<A>;1.000.000\n;\n<B>;7,00\n",
            "name\tmana\tnode\rfirst\t1 000 000\t<A>\rsecond\t7.0\t<B>\r",
            "\"node\",\"mana\",\n\"<A>\",\"1,000,000\",\n# a comment\n<B>,7,\n",
            r#"[{"node": "<A>", "mana": 1000000}, {"Mana": "7", "NODE": "<B>", "note": []}]"#,
            "node,mana,note\n<A>,1000000,\"two\nlines\"\n<B>,7,443\n",
            "node,mana\n<A>,1.000000E+06\n<B>,7\n",
            r#"{"<B>": 7, "<A>": 1000000}"#,
        ];
        let files = saved.map(|text| filled(text).into_bytes()).into_iter();
        for bytes in files.chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]) {
            let content = text::decode(&bytes).unwrap();
            assert_eq!(parse(&content).expect(&content), parse(&clean).unwrap());
        }
    }

    #[test]
    fn a_bad_row_is_refused_with_its_line_and_cause() {
        for (content, message) in [
            ("node,mana\n<A>,1\n\n<A>,2\n", "line 4: <A> is a duplicate of line 2"),
            ("title\nnode,mana\n<A>,-5\n", "line 3: the mana \"-5\" is negative"),
            ("node,mana\nalice,5\n", "line 2: bad node id \"alice\""),
            ("node;mana\n<A>;1.000\n", "line 2: the mana \"1.000\" could hold"),
            ("node,mana\n<A>,1.2E+15\n", "may have been rounded"),
            ("node,mana\n<A>,1,000\n", "line 2: it has a value in a column without a name"),
            ("node,mana,note\n<A>,1,000\n", "line 2: the mana may run on"),
            ("node,mana,note\n<A>,1,500,\n", "line 2: the mana may run on"),
            ("node,mana,note\n<A>,1,\"big\n<B>,2,\n", "line 2: a quotation mark is not closed"),
            ("node,mana\n<A>,18446744073709551616\n", "does not fit in 64 bits"),
            ("node,mana,mana\n<A>,1,2\n", "two columns"),
            ("node,mana\n<A>,0\n", "no node holds any mana"),
            ("<A>,1\n", "no header"),
            (&",".repeat(MAX_ROW_BYTES + 1), "line 1: the row is longer"),
            (
                &format!("node,mana\n<A>,1\n\n{}", ",".repeat(4 * MAX_ROW_BYTES)),
                "line 4: the row is longer",
            ),
            (&format!("node,mana\n\"{}", "é\n".repeat(MAX_ROW_BYTES)), "line 2: the row is longer"),
            (
                &format!("{{\"<A>\": \"{}\"}}", "1,".repeat(MAX_ROW_BYTES)),
                "line 1: the row is longer",
            ),
            (&format!("node,mana\n{}<A>,-1", "\n".repeat(200_000)), "line 200002: the mana"),
            ("[[]]", "line 1: not an object"),
            (&format!("[{}0]", "0,".repeat(MAX_HOLDERS)), &ManaError::TooLarge.to_string()),
            (
                "[\n{\"node\": \"<A>\", \"mana\": 1},\n{\"node\": \"<B>\", \"mana\": -1}]",
                "line 3: the mana",
            ),
        ] {
            let error = format!("{:#}", parse(&filled(content)).unwrap_err());
            assert!(error.contains(&filled(message)), "{error}");
        }
    }
}
