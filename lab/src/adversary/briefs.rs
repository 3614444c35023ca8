//! Lies on the fast path. An adversary holds no votes, so it speaks of those in the briefs that it gets.

use std::sync::Arc;

use fpc_proto::{
    Digest, NodeId, Opinion, Stance, VoteId,
    engine::Action,
    statement::{Opinions, Statement, VoteList},
    wire::{self, Brief, Bytes, Request},
};
use rand::RngExt;

use super::{Adversary, Strategy, lies::in_even_half};

const MAX_OLD_BRIEFS: usize = 16;

impl Adversary {
    /// The statement in a brief that came with its list.
    fn open(&self, signer: NodeId, brief: &Brief) -> Option<Statement> {
        let list = Arc::new(VoteList::sealed(brief.votes(), self.inner.electorate()?.scope())?);
        let opinions = Opinions::read(list.version(), brief.stances.clone(), list.len())?;
        let (round, signature) = (brief.time.1, brief.signature.clone());
        Some(Statement { signer, round, list, opinions, signature })
    }

    /// In the round of the brief that it answers.
    fn own_brief(&self, to: &Brief, list: &Arc<VoteList>, opinions: Opinions) -> Brief {
        let (network, (epoch, round)) = (self.inner.config().network, to.time);
        Brief::of(&Statement::sign(&self.key, network, round, list.clone(), opinions), epoch)
    }

    fn push(&mut self, to: NodeId, list: &VoteList, brief: Brief) -> Action {
        self.request(to, wire::encode(&Request::Batch(list.root(), brief)))
    }

    pub(super) fn answer_brief(&mut self, from: NodeId, brief: &Brief, out: &mut Vec<Action>) {
        let Some(theirs) = self.open(from, brief) else { return };
        let list = &theirs.list;
        let all = |stance| list.ids().iter().map(|_| stance).collect::<Opinions>();
        let agreeing: Opinions =
            theirs.opinions.iter().map(|it| it.map_or(Stance::Unknown, Stance::marked)).collect();
        let backs_all = self.does(Strategy::SplitCheckpoints, Some(from))
            && !self.script.allies.contains(&from)
            && list.ids().iter().all(VoteId::is_checkpoint);
        if backs_all || self.does(Strategy::Berserk, Some(from)) {
            out.push(self.push(from, list, self.own_brief(brief, list, agreeing.clone())));
        }
        // Or two such adversaries would answer each other for ever.
        if self.script.allies.contains(&from) || !self.answered.insert((from, list.ids().to_vec()))
        {
            return;
        }
        for peer in self.inner.table().clone().ids() {
            if *peer != self.inner.id() && self.does(Strategy::SplitBriefs, Some(*peer)) {
                let opinion = Opinion::like_if(in_even_half(*peer, self.inner.table()));
                let split = self.own_brief(brief, list, all(Stance::marked(opinion)));
                out.push(self.push(*peer, list, split));
            }
        }
        if self.does(Strategy::ReplayBriefs, Some(from)) && self.old_briefs.len() < MAX_OLD_BRIEFS {
            for old in [self.own_brief(brief, list, agreeing.clone()), brief.clone()] {
                self.old_briefs.push((from, wire::encode(&Request::Brief(old))));
            }
        }
        for strategy in [Strategy::WithholdLists, Strategy::OtherSpends] {
            if self.does(strategy, Some(from))
                && let Some(other) = self.with_other_spends(list)
            {
                let mut lie = self.own_brief(brief, &other, agreeing.clone());
                if strategy == Strategy::WithholdLists {
                    lie.votes = Bytes::default();
                }
                out.push(self.push(from, &other, lie));
            }
        }
        let Some(session) = &mut self.session else { return };
        session.hear("brief", &theirs, self.inner.table());
        let silence = Statement { opinions: all(Stance::Unknown), ..theirs.clone() };
        if let Some(verdict) = session.say(("brief", Some(from)), theirs.round, Some(&silence))
            && let Some(opinions) = verdict.opinions.filter(|it| *it != silence.opinions)
        {
            let action = self.push(from, list, self.own_brief(brief, list, opinions));
            self.delayed.push((self.now_ms + verdict.delay_ms, action));
        }
    }

    fn with_other_spends(&mut self, list: &VoteList) -> Option<Arc<VoteList>> {
        let seal = Digest(self.rng.random());
        let votes = list.ids().iter().map(|id: &VoteId| (*id, seal));
        VoteList::sealed(votes, list.scope()?).map(Arc::new)
    }
}
