//! Decides whether this node's time can be trusted, and sets the clock's lead.
//!
//! A signature in a future round would silence the node until that round comes, and the rounds that
//! it signs in must never go back. So it promises three things. A jump of the system clock is not
//! followed at once. A time counts only once holders with more than 2/3 of the mana have reached it.
//! And a time that has counted is kept, even if the system clock returns to an earlier one.

use std::collections::HashMap;

use fpc_proto::{NodeId, Schedule};

use crate::clock::{Clock, spoken, uptime_ms};

/// Clocks that differ by more than this, and by two periods, disagree.
const MIN_TOLERANCE_MS: u64 = 2000;
/// How long a forward jump must last to be believed without the peers' word.
const PATIENCE_MS: u64 = 30_000;
const MIN_ASK_EVERY_MS: u64 = 1000;
/// How much of a time that has counted a restart may forget.
const NOTE_EVERY_MS: u64 = 20_000;
/// In a network's first minute a node can do without a quorum, once peers have had time to object.
const FOUNDING_MS: u64 = 60_000;
const OBJECTIONS_WITHIN_MS: u64 = 1500;
const MIN_ADJUSTMENT_MS: u64 = 10;

/// One look at this node's clocks.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub time_ms: u64,
    /// How far that is ahead of the system clock.
    pub lead_ms: i64,
    pub uptime_ms: u64,
}

impl Now {
    pub fn of(clock: &Clock) -> Self {
        let (time_ms, lead_ms) = clock.read();
        Self { time_ms, lead_ms, uptime_ms: uptime_ms() }
    }
}

#[derive(Debug, Clone, Copy)]
struct ClockSample {
    /// The peer's time, less this node's uptime.
    distance_ms: i64,
    taken_ms: u64,
}

/// All moments but `signed_until_ms` and `noted_ms` are uptimes.
#[derive(Debug)]
pub struct Timekeeper {
    schedule: Schedule,
    started_ms: u64,
    /// The start of the last round that the signing guard covers, or 0.
    pub signed_until_ms: u64,
    /// The confirmed time that was last stored, or 0. An idle node signs nothing, but its peers may.
    noted_ms: u64,
    is_confirmed: bool,
    /// Since when a change of the lead has been due.
    waiting_since_ms: Option<u64>,
    doubts_until_ms: u64,
    asked_ms: u64,
    readings: HashMap<NodeId, ClockSample>,
    /// How far a third of the mana is ahead, and how far behind, if beyond the tolerance.
    dissent_ms: [Option<u64>; 2],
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
    pub fn new(
        schedule: Schedule,
        (signed_until_ms, noted_ms): (u64, u64),
        uptime_ms: u64,
    ) -> Self {
        Self {
            schedule,
            started_ms: uptime_ms,
            signed_until_ms,
            noted_ms,
            is_confirmed: false,
            waiting_since_ms: None,
            doubts_until_ms: 0,
            asked_ms: 0,
            readings: HashMap::new(),
            dissent_ms: [None; 2],
        }
    }

    fn beyond_tolerance(&self, later_ms: u64, earlier_ms: u64) -> Option<u64> {
        later_ms.checked_sub(earlier_ms).filter(|ms| *ms > tolerance_ms(self.schedule))
    }

    /// The lead to start with, which is above 0 if a time has counted that is now the future.
    pub fn first_lead_ms(&self, system_ms: u64) -> i64 {
        self.beyond_tolerance(self.signed_until_ms.max(self.noted_ms), system_ms).unwrap_or(0)
            as i64
    }

    /// For how long the signing guard still keeps this node silent.
    pub fn signed_ahead_ms(&self, now: Now) -> Option<u64> {
        self.beyond_tolerance(self.signed_until_ms, now.time_ms)
    }

    /// The time to store, if that is due.
    pub fn take_note(&mut self, now: Now) -> Option<u64> {
        let is_due = self.is_confirmed && now.time_ms.abs_diff(self.noted_ms) > NOTE_EVERY_MS;
        is_due.then(|| self.noted_ms = now.time_ms).map(|()| now.time_ms)
    }

    /// Peers allow only so many requests a round.
    fn ask_every_ms(&self) -> u64 {
        MIN_ASK_EVERY_MS.max(self.schedule.period_ms / 4)
    }

    fn reading_lasts_ms(&self) -> u64 {
        self.ask_every_ms() * 5 / 2
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    /// A beacon value came before its time. Either the committee's clocks are wrong, or this one.
    pub fn doubt(&mut self, uptime_ms: u64) {
        self.doubts_until_ms = uptime_ms + self.reading_lasts_ms() + self.schedule.period_ms;
    }

    pub fn needs_readings(&self, now: Now) -> bool {
        !self.is_confirmed
            || now.lead_ms != 0
            || now.uptime_ms < self.doubts_until_ms
            || self.dissent_ms != [None; 2]
    }

    /// Whether to ask all holders for their time now.
    pub fn must_ask(&mut self, now: Now) -> bool {
        let is_due =
            self.needs_readings(now) && now.uptime_ms >= self.asked_ms + self.ask_every_ms();
        if is_due {
            self.asked_ms = now.uptime_ms;
        }
        is_due
    }

    /// `taken_ms` is halfway between question and answer.
    pub fn note_reading(&mut self, peer: NodeId, time_ms: u64, taken_ms: u64) {
        let distance_ms = time_ms.min(i64::MAX as u64 / 4) as i64 - taken_ms as i64;
        self.readings.insert(peer, ClockSample { distance_ms, taken_ms });
    }

    /// The holders with their weights. Those that answer in a sample stand for all of the `rest`.
    fn weigh(&self, holders: &[(NodeId, u128)], rest: u128) -> Vec<(NodeId, u128)> {
        let heard = holders.iter().filter(|(peer, _)| self.readings.contains_key(peer));
        let kept_mana: u128 = holders.iter().map(|(_, mana)| mana).sum();
        let heard_mana: u128 = heard.clone().map(|(_, mana)| mana).sum();
        let base = if heard_mana * 3 > kept_mana { heard_mana } else { kept_mana };
        let scale = |mana: u128| {
            if kept_mana < rest { (mana as f64 / base as f64 * rest as f64) as u128 } else { mana }
        };
        heard.map(|(peer, mana)| (*peer, scale(*mana))).collect()
    }

    /// Returns how far to shift the clock. `holders` are those that this node keeps in touch with,
    /// and `rest` is the mana of all other holders.
    pub fn review(
        &mut self,
        now: Now,
        (own_mana, rest): (u128, u128),
        holders: &[(NodeId, u128)],
    ) -> i64 {
        let lasts_ms = self.reading_lasts_ms();
        self.readings.retain(|_, it| now.uptime_ms < it.taken_ms + lasts_ms);
        let holders = self.weigh(holders, rest);
        let ahead =
            |reading: &ClockSample| reading.distance_ms + now.uptime_ms as i64 - now.time_ms as i64;
        let others = holders
            .iter()
            .filter_map(|(peer, mana)| Some((ahead(self.readings.get(peer)?), *mana)));
        let mut times: Vec<_> = others.chain([(0, own_mana)]).collect();
        times.sort_unstable_by(|a, b| b.cmp(a));
        let (total, tolerance) = (own_mana + rest, tolerance_ms(self.schedule) as i64);
        let (quorum, third) = (reached(&times, total, 2), reached(&times, total, 1));
        let shift = self.choose_shift(now, quorum, third);
        times.reverse();
        // Exactly a third that is behind already keeps the rest from being a quorum.
        let slow_third = reached(&times, total.saturating_sub(1), 1);
        self.dissent_ms = [third.map(|time| time - shift), slow_third.map(|time| shift - time)]
            .map(|ms| ms.filter(|ms| *ms > tolerance).map(i64::unsigned_abs));
        let is_founding = self.signed_until_ms == 0
            && now.time_ms < self.schedule.start_ms + FOUNDING_MS
            && now.uptime_ms > self.started_ms + OBJECTIONS_WITHIN_MS
            && shift <= tolerance
            && self.dissent_ms == [None; 2];
        self.is_confirmed &= shift <= tolerance;
        self.is_confirmed |= quorum.is_some_and(|time| time >= shift - tolerance) || is_founding;
        shift
    }

    /// `quorum` and `third` are the times that so much mana has reached, counted from this node's.
    fn choose_shift(&mut self, now: Now, quorum: Option<i64>, third: Option<i64>) -> i64 {
        let (tolerance, to_system) = (tolerance_ms(self.schedule) as i64, -now.lead_ms);
        let has_been_ahead = self.first_lead_ms(now.time_ms.saturating_add_signed(to_system)) > 0;
        let step = (self.schedule.period_ms / 20).max(MIN_ADJUSTMENT_MS) as i64;
        let (shift, may_wait) = match quorum {
            Some(time) if time > tolerance => (time, false),
            _ if to_system > 0 => {
                (to_system, third.is_none_or(|time| time < to_system - tolerance))
            }
            _ if !self.is_confirmed && !has_been_ahead => (to_system, false),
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
        let differs = |ms, side| {
            format!(
                "this node's clock is {} {side} holders with a third of the mana or more; set the clocks that are wrong",
                spoken(ms)
            )
        };
        Some(match (self.signed_ahead_ms(now), self.dissent_ms) {
            _ if now.lead_ms < 0 => format!(
                "the system clock has jumped {} ahead; this node keeps its old time for now",
                spoken(now.lead_ms.unsigned_abs())
            ),
            (Some(ms), _) => format!(
                "this node has signed while its clock was ahead, and must stay silent for another {}",
                spoken(ms)
            ),
            (_, [_, Some(ms)]) if !self.is_confirmed => differs(ms, "ahead of"),
            (_, [Some(ms), _]) => differs(ms, "behind"),
            _ if self.is_confirmed => return None,
            _ => "it waits for holders with more than 2/3 of the mana to confirm the time".into(),
        })
    }
}

#[cfg(test)]
mod tests;
