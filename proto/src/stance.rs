//! What a node can say about a vote under the certified rules.

use serde::{Deserialize, Serialize};

use crate::Opinion;

/// A node's opinion, with the two kinds of dislike kept apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Leaning {
    /// "I reject it by itself."
    Reject,
    /// "I prefer a rival." It counts toward no quorum.
    Defer,
    Like,
}

/// What stands behind a leaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Backing {
    Nothing,
    /// A quorum or a certificate, which the node shows on request.
    Quorum,
    /// The node's promise to keep this opinion. A quorum of these is final.
    Mark,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stance {
    Unknown,
    /// It holds the vote as undecided.
    Dormant,
    Says(Leaning, Backing),
}

impl Leaning {
    pub fn of(opinion: Opinion) -> Self {
        if opinion.is_like() { Self::Like } else { Self::Reject }
    }

    pub fn opinion(self) -> Opinion {
        Opinion::like_if(self == Self::Like)
    }
}

impl Stance {
    /// By their byte in a statement.
    const ALL: [Self; 10] = [
        Self::Unknown,
        Self::Dormant,
        Self::Says(Leaning::Reject, Backing::Nothing),
        Self::Says(Leaning::Reject, Backing::Quorum),
        Self::Says(Leaning::Reject, Backing::Mark),
        Self::Says(Leaning::Like, Backing::Nothing),
        Self::Says(Leaning::Like, Backing::Quorum),
        Self::Says(Leaning::Like, Backing::Mark),
        Self::Says(Leaning::Defer, Backing::Nothing),
        Self::Says(Leaning::Defer, Backing::Quorum),
    ];

    pub fn plain(opinion: Option<Opinion>) -> Self {
        opinion.map_or(Self::Unknown, |it| Self::Says(Leaning::of(it), Backing::Nothing))
    }

    pub fn marked(opinion: Opinion) -> Self {
        Self::Says(Leaning::of(opinion), Backing::Mark)
    }

    #[inline]
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.get(usize::from(byte)).copied()
    }

    #[inline]
    pub fn to_byte(self) -> u8 {
        match self {
            Self::Unknown => 0,
            Self::Dormant => 1,
            Self::Says(Leaning::Reject, backing) => 2 + backing as u8,
            Self::Says(Leaning::Like, backing) => 5 + backing as u8,
            Self::Says(Leaning::Defer, backing) => 8 + u8::from(backing != Backing::Nothing),
        }
    }

    #[inline]
    pub fn leaning(self) -> Option<Leaning> {
        match self {
            Self::Says(leaning, _) => Some(leaning),
            Self::Unknown | Self::Dormant => None,
        }
    }

    #[inline]
    pub fn opinion(self) -> Option<Opinion> {
        self.leaning().map(Leaning::opinion)
    }

    #[inline]
    pub fn backing(self) -> Backing {
        match self {
            Self::Says(_, backing) => backing,
            Self::Unknown | Self::Dormant => Backing::Nothing,
        }
    }

    /// Whether it counts toward a quorum for `opinion`, or with `is_final` toward a certificate.
    pub fn supports(self, opinion: Opinion, is_final: bool) -> bool {
        self.leaning() == Some(Leaning::of(opinion))
            && (!is_final || self.backing() == Backing::Mark)
    }
}
