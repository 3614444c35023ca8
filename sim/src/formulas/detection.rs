//! Lower bounds on the chance that some node catches a berserk node in one round.

/// Among `nodes` equal nodes, where `f` of the berserk node's `k` askers hear dislike and each
/// query asks for a v-list with the chance `p_b`.
pub fn detection_bound_equal_mana(nodes: u32, k: u32, p_b: f64, f: u32) -> f64 {
    let [n, quorum, f] = [nodes, k, f].map(f64::from);
    let one_from_each = quorum * (quorum - 1.0) * p_b * p_b * (f / n) * ((quorum - f) / (n - 1.0));
    let rest_from_neither: f64 = (2..k)
        .map(f64::from)
        .map(|drawn| ((n - quorum + 2.0 - drawn) / (n - drawn)).max(0.0))
        .product();
    by_any_node(one_from_each * rest_from_neither, nodes)
}

/// For a berserk node with the share `m_b` of the mana, and any k from 2 on.
pub fn detection_bound_by_mana(nodes: u32, p_b: f64, m_b: f64) -> f64 {
    let from_one_group = p_b * m_b * (1.0 - m_b) / 2.0;
    by_any_node(2.0 * from_one_group * from_one_group, nodes)
}

fn by_any_node(by_one_node: f64, nodes: u32) -> f64 {
    1.0 - (1.0 - by_one_node).powf(f64::from(nodes) - 1.0)
}
