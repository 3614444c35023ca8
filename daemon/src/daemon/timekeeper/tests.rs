use super::*;

const SCHEDULE: Schedule = Schedule::new(0, 1000);
const HOUR: i64 = 3_600_000;
const BOOT: i64 = 1000 * HOUR;

/// Four equal nodes, of which the first two sign whenever their time is confirmed.
struct Nodes {
    uptime_ms: u64,
    /// With the error of the system clock, and the lead.
    all: [(Timekeeper, i64, i64); 4],
}

impl Nodes {
    fn start(errors: [i64; 4]) -> Self {
        let mut nodes = Self {
            uptime_ms: 0,
            all: errors.map(|error| (Timekeeper::new(SCHEDULE, (0, 0), 0), error, 0)),
        };
        nodes.run(3);
        nodes
    }

    fn now(&self, node: usize) -> Now {
        let (uptime_ms, (_, error, lead_ms)) = (self.uptime_ms, &self.all[node]);
        Now {
            time_ms: (BOOT + uptime_ms as i64 + error + lead_ms) as u64,
            lead_ms: *lead_ms,
            uptime_ms,
        }
    }

    fn set_clocks(&mut self, errors: [i64; 4]) {
        for ((_, error, lead), new) in self.all.iter_mut().zip(errors) {
            *lead -= new - std::mem::replace(error, new);
        }
    }

    fn restart(&mut self, node: usize) {
        let keeper = Timekeeper::new(
            SCHEDULE,
            (self.all[node].0.signed_until_ms, self.all[node].0.noted_ms),
            self.uptime_ms,
        );
        self.all[node].2 = 0;
        self.all[node].2 = keeper.first_lead_ms(self.now(node).time_ms);
        self.all[node].0 = keeper;
    }

    fn run(&mut self, seconds: u64) {
        for node in (0..4).cycle().take(4 * seconds as usize) {
            self.uptime_ms += 250;
            let others: Vec<_> =
                (0..4).filter(|it| *it != node).map(|it| (NodeId([it as u8; 32]), 1)).collect();
            for (peer, _) in &others {
                let time_ms = self.now(peer.0[0].into()).time_ms;
                self.all[node].0.note_reading(*peer, time_ms, self.uptime_ms);
            }
            let now = self.now(node);
            let shift = self.all[node].0.review(now, (1, 3), &others);
            self.all[node].2 += shift;
            let (now, keeper) = (self.now(node), &mut self.all[node].0);
            keeper.take_note(now);
            if keeper.is_confirmed() && node < 2 {
                keeper.signed_until_ms = keeper.signed_until_ms.max(now.time_ms);
            }
        }
    }

    /// How many hours each node is ahead of the true time, if it has no problem.
    fn working(&self) -> [Option<i64>; 4] {
        std::array::from_fn(|node| {
            let (keeper, error, lead) = &self.all[node];
            keeper
                .problem(self.now(node))
                .is_none()
                .then_some((error + lead + HOUR / 2).div_euclid(HOUR))
        })
    }
}

#[test]
fn clocks_of_less_than_a_quorum_do_no_lasting_harm_however_long_they_are_wrong() {
    for errors in [[4, 0, 0, 0], [4, 4, 0, 0], [-4, 0, 0, 0], [-4, -4, 0, 0], [4, -4, 0, 0]] {
        for (seconds, restarts) in [(3, false), (3, true), (100, false), (100, true)] {
            let mut nodes = Nodes::start([0; 4]);
            nodes.set_clocks(errors.map(|hours| hours * HOUR));
            (0..4).filter(|_| restarts).for_each(|node| nodes.restart(node));
            nodes.run(seconds);
            nodes.set_clocks([0; 4]);
            nodes.run(2);
            assert_eq!(nodes.working(), [Some(0); 4], "{errors:?} for {seconds} s, {restarts}");
        }
    }
}

#[test]
fn a_slow_clock_follows_the_quorum_and_a_fast_one_stops_until_it_is_set() {
    assert_eq!(Nodes::start([-4 * HOUR, 0, 0, 0]).working(), [Some(0); 4]);
    assert_eq!(Nodes::start([4 * HOUR, 0, 0, 0]).working(), [None, Some(0), Some(0), Some(0)]);
}

#[test]
fn a_short_jump_of_all_clocks_is_ignored() {
    let mut nodes = Nodes::start([0; 4]);
    nodes.set_clocks([4 * HOUR; 4]);
    nodes.run(20);
    nodes.set_clocks([0; 4]);
    assert_eq!(nodes.working(), [Some(0); 4]);
}

#[test]
fn after_a_long_one_the_network_keeps_the_time_that_it_has_signed_in() {
    let mut nodes = Nodes::start([0; 4]);
    nodes.set_clocks([4 * HOUR; 4]);
    nodes.run(40);
    assert_eq!(nodes.working(), [Some(4); 4]);
    nodes.set_clocks([0; 4]);
    for node in 0..4 {
        nodes.run(40);
        nodes.uptime_ms += 20_000;
        nodes.restart(node);
        nodes.run(2);
        assert_eq!(nodes.working(), [Some(4); 4]);
    }
}

#[test]
fn a_node_that_alone_has_signed_ahead_returns_to_the_quorum_and_waits() {
    let mut nodes = Nodes::start([0; 4]);
    nodes.all[0].0.signed_until_ms += HOUR as u64;
    nodes.restart(0);
    nodes.run(40);
    assert!(nodes.all[0].0.problem(nodes.now(0)).unwrap().contains("must stay silent"));
    nodes.run(3600);
    assert_eq!(nodes.working(), [Some(0); 4]);
}

#[test]
fn nodes_that_have_not_signed_keep_the_networks_time_when_all_restart() {
    let mut nodes = Nodes::start([4 * HOUR; 4]);
    nodes.set_clocks([0; 4]);
    (0..4).for_each(|node| nodes.restart(node));
    nodes.run(40);
    assert_eq!(nodes.working(), [Some(4); 4]);
}

#[test]
fn half_of_the_clocks_confirm_no_jump_before_the_network_starts() {
    let mut nodes = Nodes::start([-BOOT + 1000; 4]);
    nodes.all.iter_mut().for_each(|(keeper, ..)| keeper.signed_until_ms = 0);
    nodes.all.iter_mut().for_each(|(keeper, ..)| keeper.schedule.start_ms = HOUR as u64);
    nodes.set_clocks([4, 4, 0, 0].map(|hours| hours * HOUR - BOOT + 1000));
    for _ in 0..40 {
        nodes.run(1);
        nodes.all.iter_mut().for_each(|(keeper, ..)| {
            assert!(std::mem::take(&mut keeper.signed_until_ms) < HOUR as u64);
        });
    }
}

#[test]
fn in_an_even_split_both_sides_say_that_the_clocks_differ() {
    let nodes = Nodes::start([0, 0, -60_000, -60_000]);
    for (node, side) in [(0, "60.0 s ahead of"), (3, "60.0 s behind")] {
        assert!(nodes.all[node].0.problem(nodes.now(node)).unwrap().contains(side));
    }
}

/// A node with this mana, whose kept peers have this mana and are this far ahead, or silent.
fn problem_among(mana: (u128, u128), peers: &[(u128, Option<i64>)]) -> Option<String> {
    let mut keeper = Timekeeper::new(SCHEDULE, (0, 0), 0);
    let now = Now { time_ms: BOOT as u64, lead_ms: 0, uptime_ms: 0 };
    let holders = peers.iter().zip(0..).map(|((mana, ahead_ms), number)| {
        let peer = NodeId([number; 32]);
        ahead_ms.iter().for_each(|ms| keeper.note_reading(peer, (BOOT + ms) as u64, 0));
        (peer, *mana)
    });
    let holders: Vec<_> = holders.collect();
    keeper.review(now, mana, &holders);
    keeper.problem(now)
}

#[test]
fn a_small_holder_cannot_put_the_blame_on_this_clock() {
    let peers = [(1000, Some(0)), (1000, None), (1000, None), (1, Some(-4 * HOUR))];
    assert!(problem_among((1000, 3001), &peers).unwrap().contains("it waits for holders"));
}

#[test]
fn a_sample_stands_for_all_holders_even_if_half_of_it_is_away() {
    assert_eq!(problem_among((1, 999), &[(1, Some(0)), (1, None)]), None);
    assert!(problem_among((200, 800), &[(1, Some(-4 * HOUR))]).unwrap().contains("ahead of"));
}
