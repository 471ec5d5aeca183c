//! Which sequence numbers have arrived, in bounded memory.

/// A bitmap that slides along with the highest number seen.
pub struct Seen {
    /// A ring whose length is a power of two.
    words: Box<[u64]>,
    newest_word: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    First,
    Again,
    /// So far behind the others that we no longer know. It stays counted as lost.
    Forgotten,
}

impl Seen {
    /// Remembers at least the last `span` numbers.
    pub fn new(span: u64) -> Seen {
        Seen { words: vec![0; (span as usize / 64 + 2).next_power_of_two()].into(), newest_word: 0 }
    }

    #[inline]
    pub fn insert(&mut self, sequence: u64) -> Arrival {
        let (word, bit, mask) = (sequence / 64, 1 << (sequence % 64), self.words.len() as u64 - 1);
        if word > self.newest_word {
            for entering in (self.newest_word + 1).max(word.saturating_sub(mask))..word + 1 {
                self.words[(entering & mask) as usize] = 0;
            }
            self.newest_word = word;
        } else if self.newest_word - word > mask {
            return Arrival::Forgotten;
        }
        let slot = &mut self.words[(word & mask) as usize];
        let arrival = if *slot & bit == 0 { Arrival::First } else { Arrival::Again };
        *slot |= bit;
        arrival
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_slides_without_confusing_old_and_new() {
        let mut seen = Seen::new(100);
        for sequence in (0..10_000).chain(1_000_000..1_000_200) {
            assert_eq!(seen.insert(sequence), Arrival::First);
            assert_eq!(seen.insert(sequence), Arrival::Again);
        }
        assert_eq!(seen.insert(1_000_100), Arrival::Again);
        assert_eq!(seen.insert(9_999), Arrival::Forgotten);
    }
}
