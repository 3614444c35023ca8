use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

use super::Rows;

/// An object's entries in order, duplicates included. Raw values keep their digits and place.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Entries<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Entries)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

fn scalar(value: &RawValue) -> String {
    serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
}

/// Reads `[{"node": id, "mana": amount}]`, or `{id: amount}`.
pub(super) fn read(content: &str, rows: &mut Rows) -> Result<()> {
    let (mut line, mut counted) = (1, 0);
    let mut line_of = |value: &RawValue| {
        let offset = value.get().as_ptr().addr() - content.as_ptr().addr();
        line += content[std::mem::replace(&mut counted, offset)..offset].matches('\n').count();
        line
    };
    if content.trim_start().starts_with('{') {
        let Entries(entries) = serde_json::from_str(content)?;
        return entries
            .iter()
            .try_for_each(|(node, mana)| rows.push(line_of(mana), node, &scalar(mana)));
    }
    for (row, number) in serde_json::from_str::<Vec<&RawValue>>(content)?.into_iter().zip(1..) {
        let line = line_of(row);
        let mut push = || {
            let Entries(entries) = serde_json::from_str(row.get())
                .ok()
                .context(format!("line {line}: not an object"))?;
            let field = |name: &str| {
                let mut found =
                    entries.iter().filter(|(key, _)| key.trim().eq_ignore_ascii_case(name));
                let (_, value) =
                    found.next().with_context(|| format!("line {line}: `{name}` is missing"))?;
                ensure!(found.next().is_none(), "line {line}: `{name}` is given twice");
                Ok(scalar(value))
            };
            rows.push(line, &field("node")?, &field("mana")?)
        };
        // A table on one line is common, so the entry's number is given too.
        push().with_context(|| format!("entry {number}"))?;
    }
    Ok(())
}
