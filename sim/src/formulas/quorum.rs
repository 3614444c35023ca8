//! How the size of a draw and the length of a streak bound a failure.

use fpc_proto::rules::{Ratio, Rules};

use crate::sampling::binomial_law;

/// The chance that at most `tau * k` of `k` draws like, when the share `p` of the mana does.
pub fn switch_probability(k: u32, p: f64, tau: Ratio) -> f64 {
    let most = u64::from(k) * u64::from(tau.millionths()) / u64::from(Ratio::SCALE);
    binomial_law(k, p)[..=most as usize].iter().sum()
}

/// `exp(-k I(tau))`, which bounds [`switch_probability`] for `0 < tau < p`.
pub fn large_deviation_bound(k: u32, p: f64, tau: Ratio) -> f64 {
    let tau = f64::from(tau);
    let rate = tau * (tau / p).ln() + (1.0 - tau) * ((1.0 - tau) / (1.0 - p)).ln();
    (-f64::from(k) * rate).exp()
}

/// The chance that a berserk adversary keeps two equal camps apart until both are final, however
/// large k is. It needs every random threshold to fall within its reach, which is `q` wide.
pub fn split_survival(rules: &Rules, q: Ratio) -> f64 {
    if q.millionths() == 0 {
        return 0.0;
    }
    let per_round = (f64::from(q) / (1.0 - 2.0 * f64::from(rules.beta))).min(1.0);
    let streak = match rules.hardening {
        Some(hardening) if rules.l2 == 0 => i32::from(rules.l) * i32::from(hardening.patience),
        _ => i32::from(rules.l) - i32::from(rules.l2),
    };
    // The first round uses tau.
    per_round.powi((streak - 1).max(0))
}
