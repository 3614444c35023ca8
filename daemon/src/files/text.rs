//! Reading text as people save it, and writing files so that a crash leaves no half.

use std::{
    fs::File,
    io::{Read, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::draft;
pub use super::draft::Access;

/// For every file but the mana table.
pub const MAX_FILE_BYTES: u64 = 1 << 20;
/// Above a list of proofs, or a quorum of a hundred thousand holders.
const MAX_JSON_VALUES: usize = 2_000_000;
/// Each grows threefold. This leaves room for a name on every row of the largest table.
const MAX_BAD_BYTES: usize = 8 << 20;

pub fn read(path: &Path, max_bytes: u64) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= max_bytes, "it is larger than {max_bytes} bytes");
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// UTF-8 or UTF-16, with any line ends. Bytes of a legacy code page become U+FFFD: every value
/// that matters is ASCII, so they can only stand in comments or fail where they are parsed.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let mut text = String::with_capacity(bytes.len());
    let mut replaced = 0;
    let mut replace = |text: &mut String| {
        replaced += 1;
        ensure!(replaced <= MAX_BAD_BYTES, "it is not text; save it as UTF-8");
        text.push(char::REPLACEMENT_CHARACTER);
        Ok(())
    };
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook or an archive, not text; save it as CSV")
        }
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    match unit {
        Some(unit) => {
            let mut letters = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
            letters.try_for_each(|letter| match letter {
                Ok(letter) => {
                    text.push(letter);
                    Ok(())
                }
                Err(_) => replace(&mut text),
            })?
        }
        // The same as below, but many times faster.
        None if let Ok(valid) = str::from_utf8(bytes) => text.push_str(valid),
        None => bytes.utf8_chunks().try_for_each(|chunk| {
            text.push_str(chunk.valid());
            if chunk.invalid().is_empty() { Ok(()) } else { replace(&mut text) }
        })?,
    }
    ensure!(!text.contains('\0'), "it is binary or UTF-32; save it as UTF-8");
    text.truncate(text.trim_end_matches('\u{1a}').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    for line_end in ["\r\r\n", "\r\n", "\r"] {
        if text.contains(line_end) {
            text = text.replace(line_end, "\n");
        }
    }
    Ok(text)
}

/// About how many values a JSON text holds, and never fewer. Each takes 30 bytes or more once parsed.
pub fn json_values(text: &str) -> usize {
    let (mut values, mut is_quoted, mut bytes) = (1, false, text.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_quoted => values += 1,
            _ => {}
        }
    }
    values
}

/// Quicker where they are few anyway.
pub fn json_values_at_most(text: &str) -> usize {
    const FEW: usize = 1 << 16;
    let marks =
        |part: &[u8]| part.iter().map(|it| u8::from(matches!(it, b',' | b'[' | b'{'))).sum::<u8>();
    let rough = 1 + text.as_bytes().chunks(128).map(|it| usize::from(marks(it))).sum::<usize>();
    if rough <= FEW { rough } else { json_values(text) }
}

/// Refuses, before it is parsed, a text of tiny values that would take many times its size.
pub fn check_json_width(text: &str) -> Result<()> {
    ensure!(json_values(text) <= MAX_JSON_VALUES, "it has more than {MAX_JSON_VALUES} values");
    Ok(())
}

/// The line, from 1, of a byte offset.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// A user's text for a message: escaped, and short.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(70).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}

pub fn check_version(found: u64, supported: u64) -> Result<()> {
    ensure!(
        found == supported,
        "it has format version {found}, and this fpcd reads version {supported}; use a newer fpcd"
    );
    Ok(())
}

/// Parses a JSON file of format version 1. The version is checked first, as it explains the rest.
pub fn parse_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    parse_json_up_to(text, 1)
}

/// The same for a format whose newest version is `newest`.
pub fn parse_json_up_to<T: DeserializeOwned>(text: &str, newest: u64) -> Result<T> {
    #[derive(serde::Deserialize)]
    #[serde(expecting = "an object")]
    struct Head<'a> {
        #[serde(borrow)]
        version: Option<&'a RawValue>,
    }
    check_json_width(text)?;
    let version =
        serde_json::from_str::<Head<'_>>(text)?.version.and_then(|it| it.get().parse().ok());
    let version: u64 = version.context("its \"version\" is missing or not a whole number")?;
    check_version(version, version.clamp(1, newest))?;
    Ok(serde_json::from_str(text)?)
}

pub fn read_json<T: DeserializeOwned>(path: &Path, what: &str) -> Result<T> {
    read_json_up_to(path, what, 1)
}

pub fn read_json_up_to<T: DeserializeOwned>(path: &Path, what: &str, newest: u64) -> Result<T> {
    parse_json_up_to(&read(path, MAX_FILE_BYTES)?, newest)
        .with_context(|| format!("{} is not a valid {what}", path.display()))
}

pub fn write(path: &Path, text: &str, access: Access) -> Result<()> {
    draft::write_with(path, access, |mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

pub fn write_json(path: &Path, value: &impl Serialize, access: Access) -> Result<()> {
    write(path, &(serde_json::to_string_pretty(value)? + "\n"), access)
}
