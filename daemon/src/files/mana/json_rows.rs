use std::fmt;

use anyhow::{Context, Result, ensure};
use fpc_proto::mana::{MAX_HOLDERS, ManaError};
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

use super::{MAX_ROW_BYTES, Rows, too_wide};

/// An object's entries in order, duplicates included, or an array's with empty keys. Raw values
/// keep their digits and place.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Entries<'a> {
    /// Stops at the limit: a file of tiny entries would take many times its size in memory.
    fn collect<E: de::Error>(
        mut next: impl FnMut() -> Result<Option<(String, &'a RawValue)>, E>,
    ) -> Result<Self, E> {
        let entries = std::iter::from_fn(|| next().transpose()).take(MAX_HOLDERS + 1);
        let entries = entries.collect::<Result<Vec<_>, _>>()?;
        if entries.len() > MAX_HOLDERS {
            Err(E::custom(ManaError::TooLarge))
        } else {
            Ok(Self(entries))
        }
    }
}

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Entries<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object or an array")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                Entries::collect(|| map.next_entry())
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Self::Value, A::Error> {
                Entries::collect(|| Ok(seq.next_element()?.map(|value| (String::new(), value))))
            }
        }
        deserializer.deserialize_any(Visitor)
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
    let Entries(entries) = serde_json::from_str(content)?;
    if content.trim_start().starts_with('{') {
        return entries
            .iter()
            .try_for_each(|(node, mana)| rows.push(line_of(mana), node, &scalar(mana)));
    }
    for ((_, row), number) in entries.into_iter().zip(1..) {
        let line = line_of(row);
        let mut push = || {
            ensure!(row.get().len() <= MAX_ROW_BYTES, too_wide(line));
            let Entries(entries) = serde_json::from_str(row.get())
                .ok()
                .filter(|_| row.get().starts_with('{'))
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
