//! The capacity-weighted walk (Lv et al., as Ehlers tells it): one neighbour per hop.

use arrayvec::ArrayVec;
use fastrand::Rng;

use crate::base::link_id::LinkId;
use crate::wire::Guid;

/// The most hops that one walker takes.
pub const MAX_LENGTH: u8 = 64;
/// The most walkers that one search starts.
pub const MAX_WALKERS: usize = 4;

const REMEMBERED_WALKS: usize = 32;
/// A query that has used this many of our links ends here, however its senders count hops.
const MAX_USED_LINKS: usize = 16;

/// The steps left to a walker that claims `ttl` more after `hops`.
pub fn steps_left(ttl: u8, hops: u8) -> u8 {
    ttl.min(MAX_LENGTH.saturating_sub(hops))
}

#[derive(Debug)]
struct Walk {
    guid: Guid,
    used: ArrayVec<LinkId, MAX_USED_LINKS>,
}

/// The links that recent walks have used at this node.
#[derive(Debug)]
pub struct Walks {
    recent: Vec<Walk>,
    oldest: usize,
}

impl Default for Walks {
    fn default() -> Walks {
        Walks { recent: Vec::with_capacity(REMEMBERED_WALKS), oldest: 0 }
    }
}

impl Walks {
    /// Picks the next link of a walker that came by `from`, in proportion to capacity, among the
    /// links that its query has not used. With none left it takes any but `from`, and from a dead
    /// end it turns back.
    pub fn next_link(
        &mut self,
        guid: Guid,
        from: LinkId,
        links: impl Iterator<Item = (LinkId, u64)> + Clone,
        rng: &mut Rng,
    ) -> Option<LinkId> {
        let used = &mut self.walk(guid).used;
        let starts_here = from == LinkId::LOCAL;
        if !starts_here {
            used.try_push(from).ok()?;
        }
        let mut next = weighted(links.clone().filter(|(link, _)| !used.contains(link)), rng);
        if next.is_none() && !starts_here {
            next = weighted(links.clone().filter(|&(link, _)| link != from), rng)
                .or_else(|| weighted(links, rng));
        }
        used.try_push(next?).ok()?;
        next
    }

    fn walk(&mut self, guid: Guid) -> &mut Walk {
        let at = self.recent.iter().position(|walk| walk.guid == guid).unwrap_or_else(|| {
            let (at, walk) = (self.oldest, Walk { guid, used: ArrayVec::new() });
            self.oldest = (at + 1) % REMEMBERED_WALKS;
            match self.recent.get_mut(at) {
                Some(oldest) => *oldest = walk,
                None => self.recent.push(walk),
            }
            at
        });
        &mut self.recent[at]
    }
}

fn weighted(links: impl Iterator<Item = (LinkId, u64)>, rng: &mut Rng) -> Option<LinkId> {
    let mut total = 0u64;
    links.fold(None, |chosen, (link, capacity)| {
        // A link that has not been measured still gets a turn.
        let capacity = capacity.max(1);
        total = total.saturating_add(capacity);
        if rng.u64(..total) < capacity { Some(link) } else { chosen }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(slot: u16) -> LinkId {
        LinkId::new(0, slot, 0)
    }

    fn equal_links(count: u16) -> impl Iterator<Item = (LinkId, u64)> + Clone {
        (0..count).map(|slot| (link(slot), 1))
    }

    #[test]
    fn links_are_chosen_in_proportion_to_capacity() {
        let (mut walks, mut rng) = (Walks::default(), Rng::with_seed(1));
        let links = [(link(0), 100), (link(1), 300), (link(2), 600)];
        let mut chosen = [0u64; 3];
        for query in 0..10_000 {
            let next = walks.next_link(Guid::from_random(query), LinkId::LOCAL, links.into_iter(), &mut rng);
            chosen[next.unwrap().slot()] += 1;
        }
        assert!(links.iter().zip(chosen).all(|(&(_, capacity), times)| times.abs_diff(10 * capacity) < 200));
        assert_eq!(walks.recent.len(), REMEMBERED_WALKS);
    }

    #[test]
    fn a_query_takes_no_link_twice_while_another_is_unused() {
        let (mut walks, mut rng) = (Walks::default(), Rng::with_seed(1));
        let mut next = |from| walks.next_link(Guid::default(), from, equal_links(5), &mut rng);
        let mut taken = [next(link(0)), next(link(0)), next(link(0)), next(LinkId::LOCAL)];
        taken.sort();
        assert_eq!(taken, [1, 2, 3, 4].map(|slot| Some(link(slot))));
        assert_eq!(next(LinkId::LOCAL), None);
        assert!(next(link(0)).is_some_and(|next| next != link(0)));
    }

    #[test]
    fn a_walker_turns_back_from_a_dead_end_but_not_for_ever() {
        let (mut walks, mut rng) = (Walks::default(), Rng::with_seed(1));
        let turns =
            std::iter::from_fn(|| walks.next_link(Guid::default(), link(0), equal_links(1), &mut rng));
        assert_eq!(turns.take(100).count(), MAX_USED_LINKS / 2);
    }

    #[test]
    fn length_is_bounded_whatever_the_sender_claims() {
        assert_eq!(
            [(5, 1), (255, 4), (255, 255)].map(|(ttl, hops)| steps_left(ttl, hops)),
            [5, MAX_LENGTH - 4, 0]
        );
    }
}
