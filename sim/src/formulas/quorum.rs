//! How the size of a draw and the length of a streak bound a failure.

use fpc_proto::rules::{Ratio, Rules};

use super::binomial_law;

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

/// The chance that a berserk adversary keeps two camps apart until both are final, however large
/// k is. Every random threshold until then must fall within its reach.
pub fn split_survival(rules: &Rules, q: Ratio) -> f64 {
    let (beta, share) = (f64::from(rules.beta), f64::from(q));
    let (reach, streak) = match rules.hardening {
        Some(hardening) if rules.l2 == 0 && q < hardening.clear_margin => {
            // A firm camp never moves, so only a threshold below the other camp's eta ends the split.
            let against_firm = 1.0 - beta - (f64::from(hardening.doubt_support) - share);
            (share.max(against_firm), i32::from(rules.l) * i32::from(hardening.patience))
        }
        _ => (share, i32::from(rules.l) - i32::from(rules.l2)),
    };
    let per_round = if reach > 0.0 { (reach / (1.0 - 2.0 * beta)).min(1.0) } else { 0.0 };
    // The first round uses tau.
    per_round.powi((streak - 1).max(0))
}
