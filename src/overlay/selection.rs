//! Neighbour selection (Ishida et al., section 5): a host that keeps answering becomes a neighbour.

use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;

use crate::base::tick::Tick;

const MAX_HOSTS: usize = 128;
/// How long a host that was called must wait to be chosen again.
const RETRY: Duration = Duration::from_secs(300);

/// The kind of file that a query is after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Audio,
    Video,
    Image,
    Document,
    Program,
    Other,
}

impl Class {
    const COUNT: usize = Class::Other as usize + 1;

    pub fn of_name(name: &[u8]) -> Class {
        memchr::memrchr(b'.', name)
            .and_then(|dot| Class::of_extension(&name[dot + 1..]))
            .unwrap_or(Class::Other)
    }

    /// The class that one of a query's folded words names as an extension, if any does.
    pub fn guess(words: &str) -> Option<Class> {
        words.rsplit(' ').find_map(|word| Class::of_extension(word.as_bytes()))
    }

    fn of_extension(extension: &[u8]) -> Option<Class> {
        let mut buffer = [0; 4];
        let lower = buffer.get_mut(..extension.len())?;
        lower.copy_from_slice(extension);
        lower.make_ascii_lowercase();
        Some(match &*lower {
            b"mp3" | b"ogg" | b"oga" | b"opus" | b"flac" | b"wav" | b"m4a" | b"aac" | b"wma" => Class::Audio,
            b"avi" | b"mkv" | b"mp4" | b"mpg" | b"mpeg" | b"mov" | b"ogv" | b"webm" | b"wmv" => Class::Video,
            b"jpg" | b"jpeg" | b"png" | b"gif" | b"webp" | b"svg" | b"tiff" | b"bmp" => Class::Image,
            b"pdf" | b"txt" | b"epub" | b"doc" | b"docx" | b"odt" | b"html" | b"djvu" => Class::Document,
            b"exe" | b"iso" | b"zip" | b"gz" | b"xz" | b"7z" | b"rar" | b"deb" | b"rpm" => Class::Program,
            _ => return None,
        })
    }
}

/// From its `threshold`th answer in one class on, each answer makes a host a neighbour with
/// `probability`. A probability of 1 is the paper's first method, and a threshold of 1 its second.
#[derive(Clone, Debug)]
pub struct SelectionConfig {
    pub threshold: u32,
    pub probability: f64,
    /// The share of the degree that chosen hosts may take, so that they can't surround us.
    pub max_share: f64,
    /// Counts halve this often, so that they follow what is asked for now.
    pub half_life: Duration,
}

impl Default for SelectionConfig {
    fn default() -> SelectionConfig {
        SelectionConfig {
            threshold: 3,
            probability: 0.5,
            max_share: 0.25,
            half_life: Duration::from_secs(1800),
        }
    }
}

#[derive(Debug)]
struct Answerer {
    host: SocketAddr,
    answers: [u32; Class::COUNT],
    last_answer: Tick,
    next_choice: Tick,
}

/// Counts the answers of the hosts that answer most, in bounded memory.
#[derive(Debug)]
pub struct Selection {
    config: SelectionConfig,
    hosts: Vec<Answerer>,
    last_halving: Tick,
}

impl Selection {
    pub fn new(config: SelectionConfig) -> Selection {
        Selection { config, hosts: Vec::with_capacity(MAX_HOSTS), last_halving: Tick::ZERO }
    }

    /// Counts one answer, and says whether `host` should now become a neighbour.
    pub fn record(&mut self, now: Tick, host: SocketAddr, class: Class, rng: &mut Rng) -> bool {
        self.age(now);
        let at = self.hosts.iter().position(|known| known.host == host).unwrap_or_else(|| self.admit(host));
        let answerer = &mut self.hosts[at];
        answerer.last_answer = now;
        let answers = &mut answerer.answers[class as usize];
        *answers = answers.saturating_add(1);
        *answers >= self.config.threshold
            && now >= answerer.next_choice
            && rng.f64() < self.config.probability
    }

    /// Notes that a chosen host is being called, so that one that can't be reached is not pestered.
    pub fn called(&mut self, now: Tick, host: SocketAddr) {
        if let Some(answerer) = self.hosts.iter_mut().find(|known| known.host == host) {
            answerer.next_choice = now + RETRY;
        }
    }

    /// The recent answers of `host` in a class, or with `None` in all classes.
    pub fn score(&self, host: SocketAddr, class: impl Into<Option<Class>>) -> u32 {
        let Some(answerer) = self.hosts.iter().find(|known| known.host == host) else { return 0 };
        class.into().map_or_else(|| answerer.total(), |class| answerer.answers[class as usize])
    }

    /// How many of `degree` links may go to chosen hosts.
    pub fn max_links(&self, degree: usize) -> usize {
        (degree as f64 * self.config.max_share) as usize
    }

    fn age(&mut self, now: Tick) {
        let halvings = (now - self.last_halving).div_duration_f64(self.config.half_life) as u32;
        if halvings > 0 {
            self.last_halving = now;
            for answers in self.hosts.iter_mut().flat_map(|answerer| &mut answerer.answers) {
                *answers = answers.unbounded_shr(halvings);
            }
        }
    }

    /// A full table forgets the host with the fewest answers, and of those the longest silent.
    fn admit(&mut self, host: SocketAddr) -> usize {
        if self.hosts.len() == MAX_HOSTS
            && let Some(least) =
                (0..MAX_HOSTS).min_by_key(|&at| (self.hosts[at].total(), self.hosts[at].last_answer))
        {
            self.hosts.swap_remove(least);
        }
        let answers = [0; Class::COUNT];
        self.hosts.push(Answerer { host, answers, last_answer: Tick::ZERO, next_choice: Tick::ZERO });
        self.hosts.len() - 1
    }
}

impl Answerer {
    fn total(&self) -> u32 {
        self.answers.iter().fold(0, |sum, &answers| sum.saturating_add(answers))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    fn selection(threshold: u32, probability: f64) -> (Selection, Rng) {
        (
            Selection::new(SelectionConfig { threshold, probability, ..SelectionConfig::default() }),
            Rng::with_seed(1),
        )
    }

    #[test]
    fn classes_come_from_extensions() {
        assert_eq!(Class::of_name(b"Harbour.at.dawn.FLAC"), Class::Audio);
        assert_eq!(Class::of_name(b"mp3"), Class::Other);
        assert_eq!(Class::of_name(b"notes.markdown"), Class::Other);
        assert_eq!(Class::guess("tide tables pdf"), Some(Class::Document));
        assert_eq!(Class::guess("tide tables"), None);
    }

    #[test]
    fn a_host_is_chosen_once_it_reaches_the_threshold_in_one_class() {
        let (mut selection, mut rng) = selection(3, 1.0);
        let classes = [Class::Audio, Class::Video, Class::Audio, Class::Audio, Class::Audio];
        let chosen = classes.map(|class| selection.record(Tick::ZERO, host(1), class, &mut rng));
        assert_eq!(chosen, [false, false, false, true, true]);
        assert_eq!((selection.score(host(1), Class::Audio), selection.score(host(1), None)), (4, 5));
        selection.called(Tick::ZERO, host(1));
        assert!(!selection.record(Tick::ZERO, host(1), Class::Audio, &mut rng));
        assert!(selection.record(Tick::ZERO + RETRY, host(1), Class::Audio, &mut rng));
    }

    #[test]
    fn by_probability_that_share_of_answers_is_chosen() {
        let (mut selection, mut rng) = selection(1, 0.2);
        let chosen =
            (0..2000).filter(|&port| selection.record(Tick::ZERO, host(port), Class::Other, &mut rng));
        assert!((340..460).contains(&chosen.count()));
    }

    #[test]
    fn a_steady_answerer_outlasts_a_crowd_but_not_its_own_silence() {
        let (mut selection, mut rng) = selection(3, 1.0);
        for port in [1; 8].into_iter().chain(2..1000) {
            selection.record(Tick::ZERO, host(port), Class::Audio, &mut rng);
        }
        assert_eq!((selection.score(host(1), Class::Audio), selection.hosts.len()), (8, MAX_HOSTS));
        selection.record(Tick::ZERO + 2 * selection.config.half_life, host(2), Class::Audio, &mut rng);
        assert_eq!(selection.score(host(1), Class::Audio), 2);
    }

    #[test]
    fn chosen_hosts_get_at_most_their_share() {
        assert_eq!([3, 6, 32].map(|degree| selection(3, 1.0).0.max_links(degree)), [0, 1, 8]);
    }
}
