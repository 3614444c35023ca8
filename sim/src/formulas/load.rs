//! Who is asked how often (the paper's "Message complexity").

use fpc_proto::{mana::Weights, rules::Rules};

/// Leaving itself out changes a node's draw much only for the top few holders.
const TOP_DRAWERS: usize = 8;

/// The queries that each rank can expect in a round in which all holders vote, uncontested and
/// with nobody gossiping. A peer that is drawn twice is asked once.
///
/// For draws until k distinct peers, this takes their number as fixed at the one that yields k on
/// average. Ranks must fall by mana.
pub fn query_load(weights: &Weights, rules: &Rules) -> Vec<f64> {
    let holders = weights.len();
    if holders == 0 || rules.asks_everyone(holders - 1, false) {
        return vec![holders.saturating_sub(1) as f64; holders];
    }
    let mut load = vec![0.0; holders];
    let mut add = |drawer: usize, times: &dyn Fn(usize) -> usize| {
        let left_out = if rules.own_bias { weights.mana(drawer) } else { 0 };
        let pool = (weights.total() - u128::from(left_out)) as f64;
        let log_misses: Vec<_> = (0..holders).map(|rank| log_miss(weights, rank, pool)).collect();
        let draws = draws_needed(rules, &log_misses, drawer);
        for (rank, load) in load.iter_mut().enumerate() {
            *load += times(rank) as f64 * comes_up(log_misses[rank], draws);
        }
    };
    let top = TOP_DRAWERS.min(holders);
    for drawer in 0..top {
        add(drawer, &|rank| usize::from(rank != drawer));
    }
    if top < holders {
        // The median of the others stands in for them all.
        add((top + holders) / 2, &|rank| holders - top - usize::from(rank >= top));
    }
    load
}

fn draws_needed(rules: &Rules, log_misses: &[f64], drawer: usize) -> f64 {
    let (k, most) = (f64::from(rules.k), f64::from(rules.max_draws(false)));
    let mut draws = k;
    // Newton's method, which approaches a concave function's root from below.
    for _ in 0..if rules.distinct_peers { 30 } else { 0 } {
        let (mut distinct, mut slope) = (0.0, 0.0);
        for (_, &log_miss) in log_misses.iter().enumerate().filter(|&(rank, _)| rank != drawer) {
            let chance = comes_up(log_miss, draws);
            distinct += chance;
            slope -= log_miss * (1.0 - chance);
        }
        if k - distinct < 1e-6 || draws >= most {
            break;
        }
        draws = (draws + (k - distinct) / slope).min(most);
    }
    draws
}

/// The distinct other peers that each rank can expect from `draws` draws among the ranks from
/// `first` on.
pub(crate) fn distinct_peers_drawn(
    weights: &Weights,
    first: usize,
    draws: u32,
    own_bias: bool,
) -> Vec<f64> {
    let ranks = first..weights.len();
    let pool: u128 = ranks.clone().map(|rank| u128::from(weights.mana(rank))).sum();
    let left_out = |rank| if own_bias && ranks.contains(&rank) { weights.mana(rank) } else { 0 };
    let chance = |rank, left_out: u64| {
        comes_up(log_miss(weights, rank, (pool - u128::from(left_out)) as f64), draws.into())
    };
    let all_drawn = |left_out| ranks.clone().map(|rank| chance(rank, left_out)).sum::<f64>();

    // Past the top few, the sum is as good as linear in the mana that is left out.
    let largest_light = left_out(first + TOP_DRAWERS);
    let base = all_drawn(0);
    let slope = (all_drawn(largest_light) - base) / largest_light.max(1) as f64;
    (0..weights.len())
        .map(|rank| match left_out(rank) {
            _ if rank < first => base,
            own if own > largest_light => all_drawn(own) - chance(rank, own),
            own => base + slope * own as f64 - chance(rank, own),
        })
        .collect()
}

/// The logarithm of the chance that one draw misses the rank. It stays finite for a whale.
fn log_miss(weights: &Weights, rank: usize, pool: f64) -> f64 {
    (-(weights.mana(rank) as f64 / pool).min(1.0 - f64::EPSILON)).ln_1p()
}

fn comes_up(log_miss: f64, draws: f64) -> f64 {
    -(log_miss * draws).exp_m1()
}
