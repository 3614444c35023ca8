//! The book of whichever rules a network has.

use std::ops::{Deref, DerefMut};

use super::{Book, CertifiedBook, ClassicBook};

pub(crate) enum AnyBook {
    Classic(Box<ClassicBook>),
    Certified(Box<CertifiedBook>),
}

impl AnyBook {
    pub fn certified(&self) -> Option<&CertifiedBook> {
        match self {
            Self::Classic(_) => None,
            Self::Certified(book) => Some(book),
        }
    }

    pub fn certified_mut(&mut self) -> Option<&mut CertifiedBook> {
        match self {
            Self::Classic(_) => None,
            Self::Certified(book) => Some(book),
        }
    }
}

impl Deref for AnyBook {
    type Target = dyn Book;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Classic(book) => &**book,
            Self::Certified(book) => &**book,
        }
    }
}

impl DerefMut for AnyBook {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Classic(book) => &mut **book,
            Self::Certified(book) => &mut **book,
        }
    }
}
