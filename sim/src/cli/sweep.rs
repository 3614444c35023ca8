use std::str::FromStr;

use anyhow::{Result, ensure};

/// The most points that one command may ask for.
pub(super) const MAX_POINTS: usize = 10_000;

/// The values of one parameter: numbers and inclusive ranges `FROM:TO:STEP`, joined by commas.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Sweep(pub Vec<f64>);

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut values = Vec::new();
        for item in text.split(',') {
            let numbers = item.split(':').map(number).collect::<Result<Vec<_>, _>>()?;
            let (from, to, step) = match numbers[..] {
                [value] => (value, value, 1.0),
                [from, to] => (from, to, 1.0),
                [from, to, step] => (from, to, step),
                _ => return Err(format!("`{item}` is no range: write FROM:TO:STEP")),
            };
            if step <= 0.0 || to < from {
                return Err(format!("the range `{item}` must rise, by a step above 0"));
            }
            // The slack keeps the end of 0.1:0.3:0.1, which binary fractions would drop.
            let steps = ((to - from) / step + 1e-9).floor();
            if values.len() as f64 + steps >= MAX_POINTS as f64 {
                return Err(format!("a sweep has at most {MAX_POINTS} values"));
            }
            values.push(from);
            let later = (1..=steps as usize).map(|index| from + step * index as f64);
            values.extend(later.map(|value| (value * 1e9).round() / 1e9));
        }
        Ok(Self(values))
    }
}

fn number(text: &str) -> Result<f64, String> {
    let parsed = text.trim().parse().ok().filter(|value: &f64| value.is_finite());
    parsed.ok_or_else(|| format!("`{text}` is not a number"))
}

/// The value as a count, which the setting then checks against its own limits.
pub(super) fn whole<T: TryFrom<u64>>(name: &str, value: f64) -> Result<T> {
    ensure!(
        value >= 0.0 && value.fract() == 0.0,
        "{name} is {value}, but must be a whole number from 0 up"
    );
    T::try_from(value as u64).map_err(|_| anyhow::anyhow!("{name} is {value}, which is too large"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_ranges_mix_and_include_their_ends() {
        assert_eq!("5,0.1:0.3:0.1,7:8".parse(), Ok(Sweep(vec![5.0, 0.1, 0.2, 0.3, 7.0, 8.0])));
    }

    #[test]
    fn a_malformed_or_endless_sweep_is_refused() {
        for text in ["", "1,", "x", "nan", "inf", "3:1", "1:2:0", "1:2:3:4", "0:1e18", "0:1:1e-300"]
        {
            assert!(text.parse::<Sweep>().is_err(), "{text}");
        }
    }
}
