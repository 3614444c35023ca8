//! A round's statements, read back into statements. It changes nothing.
//!
//! A busy round has thousands of briefs, so each is hashed only once a quorum needs it.

use std::{cell::OnceCell, collections::BTreeMap, rc::Rc, sync::Arc};

use crate::{
    Digest, NodeId, Round, VoteId,
    codec::{self, Bytes, MAX_LIST_LEN},
    mana::Electorate,
    statement::{CertificateBuilder, Claim, Opinions, Quorum, Statement, Version, VoteList},
    wire::StatementRecord,
};

/// Hashing this many ids costs about one read.
const IDS_PER_READ: usize = 4;
/// What a peer's lists may unfold to, as each can repeat the one before in a few bytes.
const MAX_LISTED: usize = 16 * MAX_LIST_LEN;

/// The votes of a brief, which others may share.
struct Picks {
    places: Vec<usize>,
    list: OnceCell<Option<Arc<VoteList>>>,
}

struct Brief {
    signer: NodeId,
    picks: Rc<Picks>,
    stances: Opinions,
    signature: Bytes,
    built: OnceCell<Option<Arc<Statement>>>,
}

pub(super) struct Transcript {
    electorate: Electorate,
    round: Round,
    answers: Vec<Arc<Statement>>,
    cutter: OnceCell<CertificateBuilder>,
    votes: Vec<(VoteId, Digest)>,
    briefs: Vec<Brief>,
    /// The ids that were hashed, and the most that may be.
    listed: (usize, usize),
}

/// What later statements of one writer can refer to.
#[derive(Default)]
struct Context {
    lists: BTreeMap<Digest, Arc<VoteList>>,
    stances: Option<Bytes>,
    first_vote: usize,
    /// By the place of the first vote, and the length.
    spans: BTreeMap<(usize, usize), Rc<Picks>>,
}

impl Transcript {
    pub fn new(answers: Vec<Arc<Statement>>, round: Round, electorate: Electorate) -> Self {
        let (cutter, votes, briefs) = Default::default();
        Self { electorate, round, answers, cutter, votes, briefs, listed: (0, usize::MAX) }
    }

    /// Adds the statements of this epoch.
    pub fn read(mut self, statements: Vec<StatementRecord>) -> Self {
        let (borrowed, own): (Vec<_>, _) = statements
            .into_iter()
            .partition(|statement| matches!(statement, StatementRecord::Borrowed(..)));
        self.read_part(own);
        for statement in borrowed {
            if let StatementRecord::Borrowed(epoch, Bytes(bytes)) = statement
                && epoch == self.electorate.epoch()
            {
                self.read_part(codec::decode(&bytes).unwrap_or_default());
            }
        }
        self
    }

    /// For a peer's statements, which are read only up to a limit.
    pub fn foreign(round: Round, electorate: Electorate) -> Self {
        Self { listed: (0, MAX_LISTED), ..Self::new(Vec::new(), round, electorate) }
    }

    /// All of them, unchecked. `None` if they were too many, or one is malformed.
    pub fn statements(&self) -> Option<Vec<Arc<Statement>>> {
        (self.listed.0 <= self.listed.1).then_some(())?;
        let briefs = self.briefs.iter().map(|brief| self.build(brief));
        self.answers.iter().cloned().map(Some).chain(briefs).collect()
    }

    /// The work so far.
    pub fn reads(&self) -> usize {
        self.answers.len() + self.briefs.len() + (self.listed.0 + self.votes.len()) / IDS_PER_READ
    }

    fn read_part(&mut self, statements: Vec<StatementRecord>) {
        let mut context = Context { first_vote: self.votes.len(), ..Context::default() };
        for statement in statements {
            self.take(statement, &mut context);
        }
    }

    fn take(&mut self, statement: StatementRecord, context: &mut Context) -> Option<()> {
        (self.listed.0 <= self.listed.1).then_some(())?;
        match statement {
            StatementRecord::List(body) => {
                let list = match body.base() {
                    Some(base) => context.lists.get(&base)?.apply(&body)?,
                    None => VoteList::empty(Some(self.electorate.scope())).apply(&body)?,
                };
                self.listed.0 += list.len();
                context.lists.insert(list.root(), list.into());
            }
            StatementRecord::Statement { signer, root, stances, signature } => {
                context.stances = stances.or(context.stances.take());
                let list = context.lists.get(&root)?.clone();
                let opinions = Opinions::read(Version::V2, context.stances.clone()?, list.len())?;
                self.listed.0 += list.len() / IDS_PER_READ;
                self.answers.push(
                    Statement { signer, round: self.round, list, opinions, signature }.into(),
                );
            }
            StatementRecord::Votes { first, entries } => {
                // A node that restarts within a round counts from 0 again.
                if first == 0 {
                    context.first_vote = self.votes.len();
                }
                (context.first_vote + first as usize == self.votes.len()).then_some(())?;
                let pairs = entries.0.as_chunks().0.as_chunks().0;
                self.votes.extend(pairs.iter().map(|&[id, seal]| (VoteId(id), Digest(seal))));
            }
            StatementRecord::Brief { epoch, signer, picks, stances, signature } => {
                (epoch == self.electorate.epoch()).then_some(())?;
                let place = |pick: &[u8; 4]| {
                    Some(context.first_vote + u32::from_le_bytes(*pick) as usize)
                        .filter(|at| *at < self.votes.len())
                };
                let places = picks.0.as_chunks().0.iter().map(place).collect::<Option<_>>()?;
                let picks = Picks { places, list: OnceCell::new() };
                self.add_brief(signer, picks.into(), stances, signature)?;
            }
            StatementRecord::Span { epoch, signer, first, len, stances, signature } => {
                let (first, len) = (context.first_vote + first as usize, usize::from(len));
                (epoch == self.electorate.epoch() && first + len <= self.votes.len())
                    .then_some(())?;
                let picks = context.spans.entry((first, len)).or_insert_with(|| {
                    self.listed.0 += len;
                    Picks { places: (first..first + len).collect(), list: OnceCell::new() }.into()
                });
                self.listed.0 += len / IDS_PER_READ;
                let stances =
                    if let [all] = stances.0[..] { Bytes(vec![all; len]) } else { stances };
                self.add_brief(signer, picks.clone(), stances, signature)?;
            }
            StatementRecord::Borrowed(..) => return None,
        }
        Some(())
    }

    fn add_brief(
        &mut self,
        signer: NodeId,
        picks: Rc<Picks>,
        stances: Bytes,
        signature: Bytes,
    ) -> Option<()> {
        let stances = Opinions::read(Version::V2, stances, picks.places.len())?;
        self.briefs.push(Brief { signer, picks, stances, signature, built: OnceCell::new() });
        Some(())
    }

    fn build(&self, brief: &Brief) -> Option<Arc<Statement>> {
        let build = || {
            let votes = brief.picks.places.iter().map(|place| self.votes[*place]);
            let hash = || VoteList::sealed(votes, self.electorate.scope()).map(Arc::new);
            let list = brief.picks.list.get_or_init(hash).clone()?;
            let (opinions, signature) = (brief.stances.clone(), brief.signature.clone());
            Some(
                Statement { signer: brief.signer, round: self.round, list, opinions, signature }
                    .into(),
            )
        };
        brief.built.get_or_init(build).clone()
    }

    /// `None` unless the round holds such a quorum.
    pub fn cut(&self, claim: Claim) -> Option<Quorum> {
        let cutter = self
            .cutter
            .get_or_init(|| CertificateBuilder::new(self.answers.clone(), &self.electorate));
        cutter.cut(claim).or_else(|| {
            let supports = |brief: &&Brief| {
                let place =
                    brief.picks.places.binary_search_by_key(&claim.id, |pick| self.votes[*pick].0);
                place.is_ok_and(|at| {
                    brief.stances.stance(at).supports(claim.opinion, claim.is_final)
                })
            };
            let briefs = self.briefs.iter().filter(supports).filter_map(|brief| self.build(brief));
            CertificateBuilder::new(
                briefs.chain(self.answers.iter().cloned()).collect(),
                &self.electorate,
            )
            .cut(claim)
        })
    }
}
