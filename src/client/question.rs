//! What a search asks for.

use super::{Found, Magnet};
use crate::catalog::spellings;
use crate::wire::{Query, Sha1Urn, words};

/// gtk-gnutella drops a query whose payload is over 256 bytes.
pub const MAX_TEXT: usize = 250;

/// Words, or a hash with the words that help to route it.
#[derive(Clone, Debug)]
pub struct Question {
    text: Option<String>,
    folded: String,
    pub urn: Option<Sha1Urn>,
}

/// Why a text makes no question.
#[derive(Debug)]
pub enum BadText {
    NoWords,
    TooLong,
}

impl Question {
    /// Asks for files whose names have all the words in `text`, or for the file of a URN or a link.
    pub fn parse(text: &str) -> Result<Question, BadText> {
        if let Ok(urn) = text.trim().parse() {
            return Ok(Question::by_hash(urn, ""));
        }
        if let Some(Ok(link)) = text.contains("magnet:").then(|| text.parse::<Magnet>()) {
            return Ok(Question::by_hash(link.urn, link.name.as_deref().unwrap_or_default()));
        }
        let text = query_text(text).ok_or(BadText::NoWords)?;
        if text.len() > MAX_TEXT {
            return Err(BadText::TooLong);
        }
        Ok(Question { folded: fold(&text), text: Some(text), urn: None })
    }

    /// gtk-gnutella and GnutellaBun enter no hashes in their routing tables, so only the words of the
    /// file's `name` can bring the query to them.
    pub fn by_hash(urn: Sha1Urn, name: &str) -> Question {
        let text = query_text(name).filter(|text| text.len() + urn.to_ascii().len() <= MAX_TEXT);
        Question { text, folded: String::new(), urn: Some(urn) }
    }

    /// The payload of a query that asks this.
    pub fn payload(&self) -> Vec<u8> {
        let urn = self.urn.map(Sha1Urn::to_ascii);
        let mut query = urn.as_ref().map_or(Query::new(""), Query::by_hash);
        query.text = self.text.as_ref().map_or(query.text, String::as_bytes);
        query.flags |= Query::LEAF_GUIDED;
        let mut payload = Vec::new();
        query.write(&mut payload);
        payload
    }

    /// The words, as a catalog wants them.
    pub fn folded(&self) -> &str {
        &self.folded
    }

    /// Whether the file has the hash, or its name and folders all the words, in any spelling by which
    /// we would find it ourselves. An honest servent may still answer with others, going by tags.
    pub fn is_answered_by(&self, found: &Found) -> bool {
        if self.urn.is_some() {
            return found.urn == self.urn;
        }
        let path = format!("{} {}", found.folder.as_deref().unwrap_or_default(), found.name);
        let mut spelt = String::new();
        spellings::all(&path, &mut spelt);
        words::has_all(&fold(&spelt), &self.folded)
    }
}

fn fold(text: &str) -> String {
    let mut folded = String::new();
    words::fold(text.as_bytes(), &mut folded);
    folded
}

/// `text` without punctuation, for which LimeWire drops a query, if a word is left. Case and accents
/// stay, for each servent to fold in its own way.
fn query_text(text: &str) -> Option<String> {
    let parts = text.split(|c: char| c.is_ascii_punctuation() || c.is_whitespace() || c.is_control());
    (!fold(text).is_empty()).then(|| parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "))
}
