//! The paper's formulas. The Zipf fit and the gossip thresholds are in [`fpc_proto::mana`].

mod binomial;
mod detection;
mod load;
mod power;
mod quorum;

pub(crate) use self::{
    binomial::{binomial_law, law_from_ratios},
    load::distinct_peers_drawn,
};
pub use self::{
    detection::{detection_bound_by_mana, detection_bound_equal_mana},
    load::query_load,
    power::{effective_nodes, measured_voting_power},
    quorum::{large_deviation_bound, split_survival, switch_probability},
};
