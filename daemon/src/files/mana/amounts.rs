//! Reads a list of amounts without ids, one a line, as a chain's explorer would give its stakes.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use fpc_proto::mana::{MAX_HOLDERS, ManaError};

use super::{MAX_MANA_BYTES, MAX_ROW_BYTES, parse_amount, too_wide};
use crate::files::text::{self, quoted};

/// Heaviest first, without zeros.
pub fn read_amounts(path: &Path) -> Result<Vec<u64>> {
    parse(&text::read(path, MAX_MANA_BYTES)?)
        .with_context(|| format!("{} is not a list of amounts, one a line", path.display()))
}

fn parse(content: &str) -> Result<Vec<u64>> {
    let mut amounts = Vec::new();
    for (line, row) in (1..).zip(content.lines()) {
        ensure!(row.len() <= MAX_ROW_BYTES, too_wide(line));
        // A spreadsheet adds empty cells and quotes.
        let cell = row.trim_matches(|it: char| it.is_whitespace() || ",;\"".contains(it));
        let is_title = amounts.is_empty() && cell.starts_with(char::is_alphabetic);
        if cell.is_empty() || cell.starts_with('#') || is_title {
            continue;
        }
        ensure!(amounts.len() < MAX_HOLDERS, ManaError::TooLarge);
        let refuse = |why| anyhow!("line {line}: the amount {} {why}", quoted(cell));
        amounts.push(parse_amount(cell).map_err(refuse)?);
    }
    amounts.retain(|amount| *amount > 0);
    amounts.sort_unstable_by(|one, other| other.cmp(one));
    ensure!(!amounts.is_empty(), "no line begins with an amount above 0");
    Ok(amounts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_as_people_save_it_reads_like_the_clean_one() {
        for text in [
            "20\n1500000\n0\n3",
            "Stakes 2026;;\n\nSTAKE;;\n1.500.000;;\n;;\n20;;\n3;;\n",
            "# heaviest first\n\"1,500,000\"\n \"20\" ,\n3\t\n",
        ] {
            assert_eq!(parse(text).unwrap(), [1_500_000, 20, 3], "{text}");
        }
    }

    #[test]
    fn a_line_that_is_no_whole_amount_is_named() {
        for (text, cause) in [
            ("5\n-3", "line 2: the amount \"-3\" is negative"),
            ("5\ntotal\n7", "line 2"),
            ("1,500\n", "line 1"),
            ("1;500\n", "line 1"),
            ("stake\n0\n", "no line begins with an amount"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
