//! What two nodes tell each other about amendments. A request and its reply are both an announcement.

use std::collections::BTreeMap;

use fpc_client::ManaRow;
use fpc_proto::{Digest, Epoch, NodeId, statement::Adoption, wire::Bytes};
use serde::{Deserialize, Serialize};

use crate::{beacon::CommitteeKey, dkg::Stage, files::text};

/// Above the three files of the largest committee, and the signatures of 4,000 holders.
const MAX_ANNOUNCEMENT_BYTES: usize = 1 << 20;
pub(super) const MAX_SUMMARY_BYTES: usize = 16 << 10;

/// JSON, in which later releases may add fields.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Announcement {
    pub version: u64,
    /// Of the terms that its sender runs by.
    pub amended: u64,
    pub card: Option<Card>,
    #[serde(default)]
    pub standing: Standing,
    /// Its sender's files of the ceremony on its card.
    pub files: BTreeMap<Stage, String>,
    /// All that it has for the move to the certified rules.
    pub signatures: BTreeMap<NodeId, Bytes>,
    /// In a reply to a node that has missed that move.
    pub adoption: Option<(Adoption, Vec<ManaRow>)>,
}

/// What keeps a node from serving, though it answers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Standing {
    /// The epoch that its operator has forced, with the digest that `fpcd amend force` printed.
    pub forced: Option<(Epoch, Digest)>,
    /// It has a seat on the beacon's committee, and no share.
    pub lacks_share: bool,
}

/// An operator's approval, and how far its node has come with it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Card {
    pub proposal: Digest,
    pub summary: String,
    /// Random, so that approving anew begins a new ceremony.
    pub nonce: Digest,
    pub time_ms: u64,
    /// Whether it has its share of the present committee.
    pub can_deal: bool,
    /// The proposal moves it to a key that is not its `next.key`, so its share stays behind.
    #[serde(default)]
    pub moves_away: bool,
    pub ceremony: Option<Digest>,
    /// It has a share of this key on disk.
    pub committee: Option<CommitteeKey>,
    /// The hash of the complete terms.
    pub outcome: Option<Digest>,
}

impl Announcement {
    /// Only a reply that was asked for may hold a whole table.
    pub fn read(bytes: &[u8], may_be_long: bool) -> Option<Self> {
        let content = str::from_utf8(bytes)
            .ok()
            .filter(|_| may_be_long || bytes.len() <= MAX_ANNOUNCEMENT_BYTES)?;
        let announcement: Self = text::parse_json(content).ok()?;
        announcement
            .card
            .as_ref()
            .is_none_or(|card| card.summary.len() <= MAX_SUMMARY_BYTES)
            .then_some(announcement)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}
