//! Keyed hashes: values that we can check without remembering them, and places that nobody can aim at.

use std::hash::{Hash, Hasher};

use siphasher::sip::SipHasher24;

use crate::node::shared::Setup;

#[derive(Clone, Copy, Debug)]
pub(super) struct Secret(SipHasher24);

impl Secret {
    /// Each `purpose` gets a secret of its own, from the seed whose output peers never see.
    pub fn new(setup: &Setup, purpose: &str) -> Secret {
        Secret(SipHasher24::new_with_keys(setup.seed[1], SipHasher24::new().hash(purpose.as_bytes())))
    }

    pub fn of(&self, value: impl Hash) -> u64 {
        let mut hasher = self.0;
        value.hash(&mut hasher);
        hasher.finish()
    }
}
