//! Keyed hashes: values that we can check without remembering them, and places that nobody can aim at.

use std::hash::{Hash, Hasher};

use siphasher::sip::SipHasher24;

#[derive(Clone, Copy, Debug)]
pub struct Secret(SipHasher24);

impl Secret {
    /// Each `purpose` gets a secret of its own, from one `seed` that peers never see.
    pub fn new(seed: u64, purpose: &str) -> Secret {
        Secret(SipHasher24::new_with_keys(seed, SipHasher24::new().hash(purpose.as_bytes())))
    }

    pub fn of(&self, value: impl Hash) -> u64 {
        let mut hasher = self.0;
        value.hash(&mut hasher);
        hasher.finish()
    }
}
