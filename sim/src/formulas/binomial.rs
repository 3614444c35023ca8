//! Discrete laws as tables of chances.

/// The chances of 0 to `trials` successes.
pub(crate) fn binomial_law(trials: u32, chance: f64) -> Vec<f64> {
    let trials = trials as usize;
    let mode = ((chance * (trials + 1) as f64) as usize).min(trials);
    let odds = chance / (1.0 - chance);
    law_from_ratios(trials, mode, |to| odds * (trials + 1 - to) as f64 / to as f64)
}

/// The law on 0 to `most` in which each value is `rise(value)` times as likely as the one before.
/// It is built outward from the mode, where nothing underflows.
pub(crate) fn law_from_ratios(most: usize, mode: usize, rise: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut law = vec![0.0; most + 1];
    law[mode] = 1.0;
    for value in mode + 1..=most {
        law[value] = law[value - 1] * rise(value);
    }
    for value in (0..mode).rev() {
        law[value] = law[value + 1] / rise(value + 1);
    }
    let sum: f64 = law.iter().sum();
    law.iter_mut().for_each(|chance| *chance /= sum);
    law
}
