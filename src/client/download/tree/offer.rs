//! The announcement of a tree.

use crate::client::http::{Response, Url};
use crate::wire::transfer::TigerHash;

/// A tree that a source says it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeOffer {
    pub root: TigerHash,
    pub url: Url,
    pub has_failed: bool,
}

impl TreeOffer {
    /// Reads `X-Thex-URI: PATH;ROOT` in the answer to a request for `asked`.
    pub fn parse(response: &Response, asked: &Url) -> Option<TreeOffer> {
        let (path, root) = response.headers.get("X-Thex-URI")?.rsplit_once(';')?;
        let url = asked.join(path.trim()).filter(|url| url.has_origin_of(asked))?;
        Some(TreeOffer { root: root.trim().parse().ok()?, url, has_failed: false })
    }
}
