//! Waiting for a source's upload slot: when to ask again, and when to give up.

use std::time::Duration;

use crate::client::http::Response;
use crate::wire::handshake::BlockWriter;
use crate::wire::transfer::Queued;

/// The pause for a source that names none.
pub const USUAL_PAUSE: Duration = Duration::from_secs(30);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// gtk-gnutella asks for 20 minutes at most.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// Servers count in whole seconds, so on the dot may be too early.
const MARGIN: Duration = Duration::from_secs(1);
/// How long a source may put us off without giving us a place in a queue.
const LONGEST_UNPLACED: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub struct Wait {
    /// PARQ's name for our place.
    id: Option<String>,
    position: Option<u32>,
    unplaced: Duration,
}

impl Wait {
    /// Says that we are willing to queue. Every servent knows version 0.1, and one that has given us
    /// an id knows PARQ, which is 1.0.
    pub fn announce(&self, request: &mut BlockWriter) {
        match &self.id {
            None => request.header("X-Queue", "0.1"),
            Some(id) => request
                .header("X-Queue", "1.0")
                .header("X-Queued", format_args!("position={}; ID={id}", self.position.unwrap_or(0))),
        };
    }

    pub fn position(&self) -> Option<u32> {
        self.position
    }

    /// Takes what any answer says of the queue, and returns the pause before the next request if
    /// that answer was a refusal.
    pub fn note(&mut self, response: &Response) -> Duration {
        let queued = Queued::parse(&response.headers);
        self.id = queued.id.or(self.id.take());
        self.position = queued.position;
        let earliest = queued.poll_min.max(response.retry_after());
        let pause = match (earliest, queued.poll_max) {
            (Some(earliest), Some(latest)) => {
                earliest.saturating_add(MARGIN.min(latest.saturating_sub(earliest) / 2))
            }
            (Some(earliest), None) if self.position.is_some() => earliest.saturating_add(MARGIN),
            (Some(earliest), None) => earliest,
            (None, latest) => latest.map_or(USUAL_PAUSE, |latest| USUAL_PAUSE.min(latest / 2)),
        };
        pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    /// Whether the source is worth another `pause`. It is for as long as it reports a position.
    pub fn allows(&mut self, pause: Duration) -> bool {
        self.unplaced = if self.position.is_some() { Duration::ZERO } else { self.unplaced + pause };
        self.unplaced <= LONGEST_UNPLACED
    }

    /// Bytes of the file have come.
    pub fn end(&mut self) {
        self.unplaced = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn busy(headers: &str) -> Response {
        Response::parse(format!("HTTP/1.1 503 Busy\r\n{headers}\r\n\r\n").as_bytes()).unwrap()
    }

    #[test]
    fn we_ask_neither_too_early_nor_too_late() {
        for (headers, seconds) in [
            ("X-Queue: position=1, pollMin=45, pollMax=120", 46.0),
            ("X-Queue: position=1, pollMin=2, pollMax=3", 2.5),
            ("X-Queue: position=1, pollMax=10", 5.0),
            ("X-Queued: ID=a; position=9; lifetime=1300\r\nRetry-After: 1200", 1201.0),
            ("X-Queued: ID=a; position=2\r\nRetry-After: 45", 46.0),
            ("Retry-After: 0", 1.0),
            ("Retry-After: 18446744073709551615\r\nX-Queue: position=1", 3600.0),
            ("", 30.0),
        ] {
            assert_eq!(Wait::default().note(&busy(headers)).as_secs_f64(), seconds, "{headers}");
        }
    }

    #[test]
    fn we_wait_as_long_as_a_position_is_reported_and_otherwise_ten_minutes() {
        let polls = |headers| {
            let (mut wait, response) = (Wait::default(), busy(headers));
            let goes_on = |_: &u32| {
                let pause = wait.note(&response);
                wait.allows(pause)
            };
            (0..1000).take_while(goes_on).count()
        };
        assert_eq!(polls("Retry-After: 60"), 10);
        assert_eq!(polls("Retry-After: 60\r\nX-Queued: position=400"), 1000);
    }
}
