use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use csv::{Reader, ReaderBuilder, StringRecord, Trim};
use fpc_proto::NodeId;

use super::{MAX_ROW_BYTES, Rows, too_wide};

/// How many lines of titles and notes may stand above the header.
const MAX_TITLE_LINES: usize = 50;

struct Header {
    delimiter: u8,
    node: usize,
    mana: usize,
    names: StringRecord,
}

/// Its reader ends at a limit, which the caller moves on from row to row.
fn reader(content: &str, delimiter: u8) -> Reader<std::io::Take<&[u8]>> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).trim(Trim::All).delimiter(delimiter);
    builder.from_reader(content.as_bytes().take(2 * MAX_ROW_BYTES as u64))
}

impl Header {
    fn parse(line: &str) -> Option<Self> {
        b",;\t|".iter().find_map(|&delimiter| {
            let names = reader(line, delimiter).records().next()?.ok()?;
            let names: StringRecord =
                names.iter().map(|name| name.trim_matches('"').to_lowercase()).collect();
            let column = |wanted: &str| names.iter().position(|name| name == wanted);
            Some(Self { delimiter, node: column("node")?, mana: column("mana")?, names })
        })
    }
}

fn swallows_a_row(field: &str) -> bool {
    let below = field.split_once('\n').map_or("", |(_, below)| below);
    below.split(|letter: char| !letter.is_alphanumeric()).any(|word| word.parse::<NodeId>().is_ok())
}

pub(super) fn read(content: &str, rows: &mut Rows) -> Result<()> {
    let mut body = content;
    let mut lines = content.split_inclusive('\n').zip(1..).take(MAX_TITLE_LINES);
    let found = lines.find_map(|(line, number)| {
        body = &body[line.len()..];
        match line.len() > MAX_ROW_BYTES {
            true => Some(Err(anyhow!(too_wide(number)))),
            false => Some(Ok((Header::parse(line)?, number))),
        }
    });
    let (header, mut line): (Header, usize) =
        found.context("it has no header row with the columns `node` and `mana`")??;
    let wanted = header.names.iter().filter(|name| matches!(*name, "node" | "mana"));
    ensure!(wanted.count() == 2, "line {line}: two columns have the same name");

    let mut records = reader(body, header.delimiter);
    let (mut record, mut counted) = (StringRecord::new(), 0);
    loop {
        // The reader skips empty lines by itself, and they must not count toward the next row.
        let ended = records.position().byte() as usize;
        let empty = body.as_bytes()[ended..].iter().take_while(|&&byte| byte == b'\n').count();
        records.get_mut().set_limit((empty + 2 * MAX_ROW_BYTES) as u64);
        let has_read = records.read_record(&mut record);
        let start = ended + empty;
        line += body.as_bytes()[counted..start].iter().filter(|&&byte| byte == b'\n').count();
        counted = start;
        let line = line + 1;
        ensure!(records.position().byte() as usize <= start + MAX_ROW_BYTES, too_wide(line));
        if !has_read? {
            return Ok(());
        }
        if record.iter().all(str::is_empty) || record[0].starts_with('#') && record.len() == 1 {
            continue;
        }
        // Most likely an unquoted 1,000, which must not be read as 1.
        let is_stray = |(column, value): (usize, &str)| {
            column > header.mana
                && !value.is_empty()
                && header.names.get(column).is_none_or(str::is_empty)
        };
        ensure!(
            !record.iter().enumerate().any(is_stray),
            "line {line}: it has a value in a column without a name; write the mana with digits only"
        );
        let field = |column| record.get(column).unwrap_or_default().trim_matches('"');
        let is_split = header.delimiter == b','
            && field(header.mana).len() <= 3
            && match field(header.mana + 1) {
                "000" => true,
                next => {
                    record.len() > header.names.len()
                        && next.len() == 3
                        && next.parse::<u16>().is_ok()
                }
            };
        ensure!(
            !is_split,
            "line {line}: the mana may run on after a comma; write it with digits only"
        );
        ensure!(
            !record.iter().any(swallows_a_row),
            "line {line}: a quotation mark is not closed, and takes in the rows below"
        );
        rows.push(line, field(header.node), field(header.mana))?;
    }
}
