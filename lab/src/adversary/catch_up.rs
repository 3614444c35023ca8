//! Lies to a peer that reads this node's locks and decisions.

use fpc_proto::{
    NodeId, Opinion, Spends, VoteId,
    wire::{LogPage, Shown, SyncPage},
};
use rand::RngExt;

use super::{Adversary, Strategy};

const INVENTED_PER_PAGE: usize = 8;

/// Each decision or lock that a page proves.
fn claims(page: &mut SyncPage) -> Vec<(&mut Opinion, Option<&mut Spends>)> {
    let (bundles, shown): (&mut [_], &mut [Shown]) = match page {
        SyncPage::Bundles { bundles, shown, .. } => (bundles, shown),
        SyncPage::Epochs(shown) | SyncPage::Quorums { shown, .. } => (&mut [], shown),
        SyncPage::Locks { .. } | SyncPage::Log { .. } | SyncPage::Checkpoints(_) => {
            return Vec::new();
        }
    };
    let bundled = bundles.iter_mut().flat_map(|it| &mut it.decisions);
    let shown = shown.iter_mut().map(|it| (&mut it.opinion, it.spends.as_mut()));
    bundled.map(|(_, opinion, spends)| (opinion, Some(spends))).chain(shown).collect()
}

impl Adversary {
    /// `None` leaves the peer without an answer.
    pub(super) fn tamper_with_page(&mut self, to: NodeId, mut page: SyncPage) -> Option<SyncPage> {
        use Strategy::{EndlessCatchUp, ForgeWinners, OmitWinners, OtherSpends, StallCatchUp};
        let [stalls, omits, forges, never_ends, swaps_spends] =
            [StallCatchUp, OmitWinners, ForgeWinners, EndlessCatchUp, OtherSpends]
                .map(|strategy| self.does(strategy, Some(to)));
        for (opinion, spends) in claims(&mut page) {
            *opinion = if forges { !*opinion } else { *opinion };
            if let Some(spends) = spends.filter(|_| swaps_spends) {
                *spends = ["another coin"].into_iter().collect();
            }
        }
        let count = INVENTED_PER_PAGE * usize::from(forges || never_ends);
        match &mut page {
            SyncPage::Locks { entries, .. } if omits => entries.clear(),
            SyncPage::Log { ids, is_last, .. } => {
                ids.retain(|_| !omits);
                ids.extend((0..count).map(|_| VoteId(self.rng.random())));
                *is_last &= !never_ends;
            }
            SyncPage::Checkpoints(Some(LogPage { checkpoints, .. })) => {
                for winners in checkpoints {
                    winners.truncate(winners.len() - usize::from(omits));
                    for (id, spends) in winners {
                        *id = if forges { VoteId(self.rng.random()) } else { *id };
                        spends.extend(swaps_spends.then(|| "another coin".into()));
                    }
                }
            }
            _ => {}
        }
        (!stalls).then_some(page)
    }
}
