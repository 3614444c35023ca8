//! Decides whether this node's time can be trusted, and sets the clock's lead.
//!
//! A signature in a future round would silence the node until that round comes, and the rounds that
//! it signs in must never go back. So it promises three things. A jump of the system clock is not
//! followed at once. A time counts only once holders with more than 2/3 of the mana have reached it.
//! And a time that has counted is kept, even if the system clock returns to an earlier one.

use std::collections::HashMap;

use fpc_proto::{NodeId, Schedule};

use crate::clock::spoken;

/// Clocks that differ by more than this, and by two periods, disagree.
const MIN_TOLERANCE_MS: u64 = 2000;
/// How long a forward jump must last to be believed without the peers' word.
const PATIENCE_MS: u64 = 30_000;
const ASK_EVERY_MS: u64 = 1000;
const READING_LASTS_MS: u64 = 2500;
/// In a network's first minute a node can do without a quorum, once peers have had time to object.
const FOUNDING_MS: u64 = 60_000;
const OBJECTIONS_WITHIN_MS: u64 = 1500;
const MIN_ADJUSTMENT_MS: u64 = 10;

/// One look at this node's clocks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Now {
    pub time_ms: u64,
    /// How far that is ahead of the system clock.
    pub lead_ms: i64,
    pub uptime_ms: u64,
}

#[derive(Debug, Clone, Copy)]
struct Reading {
    /// The peer's time, less this node's uptime.
    distance_ms: i64,
    taken_ms: u64,
}

/// All moments but `signed_until_ms` are uptimes.
#[derive(Debug)]
pub(super) struct Timekeeper {
    schedule: Schedule,
    started_ms: u64,
    /// The start of the last round that the signing guard covers, or 0.
    pub signed_until_ms: u64,
    is_confirmed: bool,
    /// Since when a change of the lead has been due.
    waiting_since_ms: Option<u64>,
    doubts_until_ms: u64,
    asked_ms: u64,
    readings: HashMap<NodeId, Reading>,
    /// How far the holders that disagree most are ahead.
    dissent_ms: Option<i64>,
}

pub(super) fn tolerance_ms(schedule: Schedule) -> u64 {
    MIN_TOLERANCE_MS.max(2 * schedule.period_ms)
}

/// The latest time that more than so many thirds of `total` have reached. `times` is latest first.
fn reached(times: &[(i64, u128)], total: u128, thirds: u128) -> Option<i64> {
    let mut sum = 0;
    let found = times.iter().find(|(_, mana)| {
        sum += mana;
        sum * 3 > total * thirds
    });
    found.map(|(time, _)| *time)
}

impl Timekeeper {
    pub fn new(schedule: Schedule, signed_until_ms: u64, uptime_ms: u64) -> Self {
        Self {
            schedule,
            started_ms: uptime_ms,
            signed_until_ms,
            is_confirmed: false,
            waiting_since_ms: None,
            doubts_until_ms: 0,
            asked_ms: 0,
            readings: HashMap::new(),
            dissent_ms: None,
        }
    }

    /// The lead to start with, which is above 0 if the node has signed in what is now the future.
    pub fn first_lead_ms(&self, system_ms: u64) -> i64 {
        let ahead_ms = self.signed_until_ms.saturating_sub(system_ms);
        if ahead_ms > tolerance_ms(self.schedule) { ahead_ms as i64 } else { 0 }
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    /// A beacon value came before its time. Either the committee's clocks are wrong, or this one.
    pub fn doubt(&mut self, uptime_ms: u64) {
        self.doubts_until_ms = uptime_ms + READING_LASTS_MS + self.schedule.period_ms;
    }

    pub fn needs_readings(&self, now: Now) -> bool {
        !self.is_confirmed || now.lead_ms != 0 || now.uptime_ms < self.doubts_until_ms
    }

    /// Whether to ask all holders for their time now.
    pub fn must_ask(&mut self, now: Now) -> bool {
        let is_due = self.needs_readings(now) && now.uptime_ms >= self.asked_ms + ASK_EVERY_MS;
        if is_due {
            self.asked_ms = now.uptime_ms;
        }
        is_due
    }

    /// `taken_ms` is halfway between question and answer.
    pub fn note_reading(&mut self, peer: NodeId, time_ms: u64, taken_ms: u64) {
        let distance_ms = time_ms.min(i64::MAX as u64 / 4) as i64 - taken_ms as i64;
        self.readings.insert(peer, Reading { distance_ms, taken_ms });
    }

    /// Returns how far to shift the clock. `holders` are those that this node keeps in touch with.
    pub fn review(&mut self, now: Now, own_mana: u128, holders: &[(NodeId, u128)]) -> i64 {
        self.readings.retain(|_, it| now.uptime_ms < it.taken_ms + READING_LASTS_MS);
        let ahead =
            |reading: &Reading| reading.distance_ms + now.uptime_ms as i64 - now.time_ms as i64;
        let others = holders
            .iter()
            .filter_map(|(peer, mana)| Some((ahead(self.readings.get(peer)?), *mana)));
        let mut times: Vec<_> = others.chain([(0, own_mana)]).collect();
        times.sort_unstable_by(|a, b| b.cmp(a));
        let total = own_mana + holders.iter().map(|(_, mana)| mana).sum::<u128>();
        let tolerance = tolerance_ms(self.schedule) as i64;
        self.dissent_ms = times
            .iter()
            .map(|(time, _)| *time)
            .filter(|it| it.abs() > tolerance)
            .max_by_key(|it| it.abs());

        let quorum = reached(&times, total, 2);
        let shift = self.choose_shift(now, quorum, reached(&times, total, 1));
        let is_founding = self.signed_until_ms == 0
            && now.time_ms < self.schedule.start_ms + FOUNDING_MS
            && now.uptime_ms > self.started_ms + OBJECTIONS_WITHIN_MS
            && self.dissent_ms.is_none();
        self.is_confirmed &= shift <= tolerance;
        self.is_confirmed |= quorum.is_some_and(|time| time >= shift - tolerance) || is_founding;
        shift
    }

    /// `quorum` and `third` are the times that so much mana has reached, counted from this node's.
    fn choose_shift(&mut self, now: Now, quorum: Option<i64>, third: Option<i64>) -> i64 {
        let (tolerance, to_system) = (tolerance_ms(self.schedule) as i64, -now.lead_ms);
        let has_signed_ahead = self.first_lead_ms(now.time_ms.saturating_add_signed(to_system)) > 0;
        let step = (self.schedule.period_ms / 20).max(MIN_ADJUSTMENT_MS) as i64;
        let (shift, may_wait) = match quorum {
            Some(time) if time > tolerance => (time, false),
            _ if to_system > 0 => {
                (to_system, third.is_none_or(|time| time < to_system - tolerance))
            }
            _ if !self.is_confirmed && !has_signed_ahead => (to_system, false),
            // Nodes with a lead have only each other to keep time by. One liar must not take them far back.
            Some(time) if to_system < 0 && time.abs() > step => {
                (time.max(to_system), time < -(PATIENCE_MS as i64))
            }
            _ => (0, false),
        };
        let since_ms = self.waiting_since_ms.take().unwrap_or(now.uptime_ms);
        if may_wait && now.uptime_ms < since_ms + PATIENCE_MS {
            self.waiting_since_ms = Some(since_ms);
            return 0;
        }
        if (shift - to_system).abs() <= tolerance { to_system } else { shift }
    }

    /// Why the time keeps this node from its job, or should worry its operator as much.
    pub fn problem(&self, now: Now) -> Option<String> {
        let ahead_ms = self.first_lead_ms(now.time_ms);
        Some(match self.dissent_ms {
            _ if now.lead_ms < 0 => format!(
                "the system clock has jumped {} ahead; this node keeps its old time for now",
                spoken(now.lead_ms.unsigned_abs())
            ),
            _ if ahead_ms > 0 => format!(
                "this node has signed while its clock was ahead, and must stay silent for another {}",
                spoken(ahead_ms as u64)
            ),
            _ if self.is_confirmed => return None,
            Some(dissent_ms) if dissent_ms < 0 => format!(
                "this node's clock is {} ahead of other holders', so it does not sign",
                spoken(dissent_ms.unsigned_abs())
            ),
            _ => "it waits for holders with more than 2/3 of the mana to confirm the time".into(),
        })
    }

    /// What may be keeping beacon values from this node.
    pub fn dissent(&self) -> Option<String> {
        let ahead_ms = self.dissent_ms.filter(|it| *it > 0)?;
        Some(format!("some holders' clocks are {} ahead of this one", spoken(ahead_ms as u64)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEDULE: Schedule = Schedule { start_ms: 0, period_ms: 1000 };
    const HOUR: i64 = 3_600_000;
    const BOOT: i64 = 1000 * HOUR;

    /// Four equal nodes, which sign whenever their time is confirmed.
    struct Nodes {
        uptime_ms: u64,
        /// With the error of the system clock, and the lead.
        all: [(Timekeeper, i64, i64); 4],
    }

    impl Nodes {
        fn start(errors: [i64; 4]) -> Self {
            let mut nodes = Self {
                uptime_ms: 0,
                all: errors.map(|error| (Timekeeper::new(SCHEDULE, 0, 0), error, 0)),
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
            let keeper =
                Timekeeper::new(SCHEDULE, self.all[node].0.signed_until_ms, self.uptime_ms);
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
                let shift = self.all[node].0.review(now, 1, &others);
                self.all[node].2 += shift;
                let (time_ms, keeper) = (self.now(node).time_ms, &mut self.all[node].0);
                if keeper.is_confirmed() {
                    keeper.signed_until_ms = keeper.signed_until_ms.max(time_ms);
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
}
