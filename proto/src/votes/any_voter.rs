//! The voter of whichever rules a network has.

use std::ops::{Deref, DerefMut};

use super::{CertifiedVoter, ClassicVoter, Voter};

pub(crate) enum AnyVoter {
    Classic(Box<ClassicVoter>),
    Certified(Box<CertifiedVoter>),
}

impl AnyVoter {
    pub fn certified(&self) -> Option<&CertifiedVoter> {
        match self {
            Self::Classic(_) => None,
            Self::Certified(voter) => Some(voter),
        }
    }

    pub fn certified_mut(&mut self) -> Option<&mut CertifiedVoter> {
        match self {
            Self::Classic(_) => None,
            Self::Certified(voter) => Some(voter),
        }
    }
}

impl Deref for AnyVoter {
    type Target = dyn Voter;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Classic(voter) => &**voter,
            Self::Certified(voter) => &**voter,
        }
    }
}

impl DerefMut for AnyVoter {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Classic(voter) => &mut **voter,
            Self::Certified(voter) => &mut **voter,
        }
    }
}
