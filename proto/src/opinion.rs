use std::{fmt, ops::Not};

use serde::{Deserialize, Serialize};

/// A node's view of one vote. Where a node may not know the vote, `None` stands for `unknown`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Opinion {
    Dislike,
    Like,
}

impl Opinion {
    #[inline]
    pub fn like_if(condition: bool) -> Self {
        if condition { Self::Like } else { Self::Dislike }
    }

    #[inline]
    pub fn is_like(self) -> bool {
        self == Self::Like
    }
}

impl Not for Opinion {
    type Output = Self;

    #[inline]
    fn not(self) -> Self {
        Self::like_if(!self.is_like())
    }
}

impl fmt::Display for Opinion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if self.is_like() { "like" } else { "dislike" })
    }
}
