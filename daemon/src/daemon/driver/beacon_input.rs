//! Takes beacon shares and values from gossip and from drand relays, and ends rounds with them.

use anyhow::Result;
use fpc_proto::{
    NodeId, Round,
    engine::{Handle, Input},
    wire::{self, BeaconValue, Topic},
};

use super::Driver;
use crate::{
    beacon::{Fresh, Invalid},
    clock::uptime_ms,
};

/// From one peer. Real use is a share and a value in each round.
const BEACON_MESSAGES_PER_SECOND: u32 = 500;

impl Driver {
    pub(super) fn on_beacon_gossip(
        &mut self,
        handle: Handle,
        from: NodeId,
        topic: Topic,
        bytes: &[u8],
    ) -> Result<()> {
        let count = self.state.beacon_messages.entry(from).or_default();
        *count += 1;
        if *count > BEACON_MESSAGES_PER_SECOND {
            self.network.validate(handle, false);
            self.metrics.refused("rate");
            self.suspend(from, "it floods the beacon's topics");
            return Ok(());
        }
        if topic == Topic::Shares {
            if let Ok((round, forward)) = self.beacon.on_share(from, bytes) {
                self.network.validate(handle, forward);
                return self.combine_shares(round);
            }
        } else if let Ok(fresh) = self.take_value(from, bytes) {
            self.network.validate(handle, fresh.is_some());
            return fresh.map_or(Ok(()), |fresh| self.end_round(fresh));
        }
        // What it has already sent must not cost a pairing each.
        self.state.beacon_messages.insert(from, BEACON_MESSAGES_PER_SECOND);
        self.network.validate(handle, false);
        self.refuse_forger(from);
        Ok(())
    }

    /// A value that is not due by this node's time is ignored, or the node would follow it into the future.
    fn take_value(&mut self, from: NodeId, bytes: &[u8]) -> Result<Option<Fresh>, Invalid> {
        let value = crate::beacon::decode::<BeaconValue>(bytes)?;
        if value.round <= self.horizon() {
            return self.beacon.accept(value);
        }
        if self.is_holder(&from) {
            self.duty.time.iter_mut().for_each(|time| time.doubt(uptime_ms()));
        }
        Ok(None)
    }

    pub(super) fn on_asked_value(&mut self, from: NodeId, bytes: &[u8]) -> Result<()> {
        let fresh = self.take_value(from, bytes).inspect_err(|Invalid| self.refuse_forger(from));
        fresh.unwrap_or_default().map_or(Ok(()), |fresh| self.end_round(fresh))
    }

    fn refuse_forger(&mut self, peer: NodeId) {
        self.metrics.refused("bad_beacon");
        self.suspend(peer, "it sent an invalid beacon share or value");
    }

    pub(super) fn combine_shares(&mut self, round: Round) -> Result<()> {
        if round > self.horizon() {
            return Ok(());
        }
        let mut forgers = Vec::new();
        let fresh = self.beacon.combine(round, &mut forgers);
        forgers.into_iter().for_each(|forger| self.refuse_forger(forger));
        fresh.map_or(Ok(()), |fresh| self.announce(fresh))
    }

    pub(super) fn on_relayed(&mut self, relay: &str, value: BeaconValue) -> Result<()> {
        match self.beacon.accept(value) {
            Ok(fresh) => fresh.map_or(Ok(()), |fresh| self.announce(fresh)),
            Err(Invalid) => {
                self.metrics.refused("bad_beacon");
                if !std::mem::replace(&mut self.state.warned_of_relay, true) {
                    tracing::warn!(
                        relay,
                        "a drand relay's value does not verify under the key in the genesis file"
                    );
                }
                Ok(())
            }
        }
    }

    fn announce(&mut self, fresh: Fresh) -> Result<()> {
        self.feed(Input::Announce { topic: Topic::Beacon, bytes: wire::encode(&fresh.value) })?;
        self.end_round(fresh)
    }

    pub(super) fn end_round(&mut self, Fresh { value, randomness }: Fresh) -> Result<()> {
        let (round, encoded) = (value.round, wire::encode(&value));
        let due_ms = self.actor.engine().config().schedule.end_ms(round);
        self.metrics.beacon_arrived(self.clock.now_ms().saturating_sub(due_ms));
        self.assembly.latest_beacon.send_replace(round);
        self.duty.note_ended(round);
        self.review_silence()?;
        self.feed(Input::Beacon { round, randomness, encoded })
    }
}
