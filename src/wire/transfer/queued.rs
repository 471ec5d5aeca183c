//! A place in an uploader's queue.

use std::time::Duration;

use crate::wire::handshake::Block;

const MAX_ID: usize = 64;

/// What `X-Queue` (active queueing) and `X-Queued` (PARQ) say in an answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Queued {
    /// From 1.
    pub position: Option<u32>,
    /// PARQ's name for the place, which outlasts a connection. It is safe to put in a header.
    pub id: Option<String>,
    /// To ask again sooner is an offence. PARQ gives this as `Retry-After` instead.
    pub poll_min: Option<Duration>,
    /// To ask again later loses the place.
    pub poll_max: Option<Duration>,
}

impl Queued {
    pub fn parse(headers: &Block) -> Queued {
        let value = |wanted: &str| {
            let items = headers.items("X-Queued").chain(headers.items("X-Queue"));
            let mut pairs = items.flat_map(|item| item.split(';')).filter_map(|pair| pair.split_once('='));
            pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim())
        };
        let number = |name| value(name)?.parse::<u32>().ok();
        let seconds = |name| number(name).map(|seconds| Duration::from_secs(seconds.into()));
        let is_token = |id: &&str| {
            (1..=MAX_ID).contains(&id.len())
                && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        Queued {
            position: number("position").filter(|&position| position > 0),
            id: value("ID").filter(is_token).map(str::to_owned),
            poll_min: seconds("pollMin"),
            poll_max: seconds("pollMax").or(seconds("lifetime")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(header: &str) -> Queued {
        Queued::parse(&Block::parse(format!("HTTP/1.1 503 Queued\r\n{header}\r\n\r\n").as_bytes()))
    }

    #[test]
    fn both_forms_are_read() {
        let [min, max] = [45, 120].map(|seconds| Some(Duration::from_secs(seconds)));
        assert_eq!(
            parse("X-Queue: position=2,length=5, limit=4, pollMin=45,POLLMAX = 120"),
            Queued { position: Some(2), id: None, poll_min: min, poll_max: max }
        );
        assert_eq!(
            parse("X-Queued: ID=1d4a; position=2;\r\n lifetime=120; ETA=4"),
            Queued { position: Some(2), id: Some("1d4a".into()), poll_min: None, poll_max: max }
        );
        assert_eq!(parse("X-Queue: 1.0\r\nX-Queued: ID=a\rb; position=0; lifetime=-1"), Queued::default());
    }
}
