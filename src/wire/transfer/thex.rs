//! THEX, the form in which servents exchange a Tiger tree: a description, and the levels from the root down.

use data_encoding::HEXLOWER;

use super::dime::{self, Record};
use super::tiger::{HashTree, TigerHash};
use crate::wire::Malformed;

const BREADTH_FIRST: &str = "http://open-content.net/spec/thex/breadthfirst";
const BAD: Malformed = Malformed("Tiger tree");

impl HashTree {
    /// The longest message that [`HashTree::from_thex`] reads, as for gtk-gnutella.
    pub const MAX_THEX: usize = 260 * 1024;

    /// Reads the deepest whole level in `message`, which must lead to `root`. The description is
    /// passed over, since the file's size says all that it could.
    pub fn from_thex(message: &[u8], size: u64, root: TigerHash) -> Result<HashTree, Malformed> {
        if message.len() > HashTree::MAX_THEX {
            return Err(BAD);
        }
        let levels = dime::find(message, BREADTH_FIRST.as_bytes()).ok_or(BAD)?;
        let mut nodes = levels.as_chunks().0;
        let lowest =
            HashTree::widths(size).map_while(|width| nodes.split_off(..usize::try_from(width).ok()?));
        let lowest = lowest.last().ok_or(BAD)?.iter().copied().map(TigerHash).collect();
        HashTree::new(size, lowest).filter(|tree| tree.root() == root).ok_or(BAD)
    }

    /// The body of an answer to `/uri-res/N2X`, whose type is `application/dime`.
    pub fn to_thex(&self) -> Vec<u8> {
        let levels: Vec<_> = std::iter::successors(Some(self.clone()), HashTree::shallower).collect();
        let nodes: Vec<u8> = levels.iter().rev().flat_map(HashTree::nodes).flat_map(|node| node.0).collect();
        let hex = HEXLOWER.encode(&self.root().0);
        let id =
            format!("uuid:{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..32]);
        let (size, depth) = (self.size(), levels.len() - 1);
        // Other servents compare these strings exactly.
        let description = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
             <!DOCTYPE hashtree SYSTEM \"http://open-content.net/spec/thex/thex.dtd\">\r\n\
             <hashtree>\r\n\
             <file size=\"{size}\" segmentsize=\"1024\"/>\r\n\
             <digest algorithm=\"http://open-content.net/spec/digest/tiger\" outputsize=\"24\"/>\r\n\
             <serializedtree depth=\"{depth}\" type=\"{BREADTH_FIRST}\" uri=\"{id}\"/>\r\n\
             </hashtree>\r\n"
        );
        let mut message = Vec::new();
        let data = description.as_bytes();
        Record { flags: dime::FIRST, kind_format: dime::MEDIA_TYPE, id: b"", kind: b"text/xml", data }
            .write(&mut message);
        let (id, kind) = (id.as_bytes(), BREADTH_FIRST.as_bytes());
        Record { flags: dime::LAST, kind_format: dime::URI, id, kind, data: &nodes }.write(&mut message);
        message
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_reads_back_only_whole_and_under_its_own_root() {
        for size in [0, 5000, 1_300_000] {
            let tree = HashTree::of(&vec![7; size]);
            let mut message = tree.to_thex();
            let read = |message: &[u8], root| HashTree::from_thex(message, size as u64, root);
            assert_eq!(read(&message, tree.root()).as_ref(), Ok(&tree));
            assert!(read(&message, TigerHash([0; 24])).is_err());
            assert!((0..message.len()).all(|len| read(&message[..len], tree.root()).is_err()));
            *message.last_mut().unwrap() ^= 1;
            assert!(read(&message, tree.root()).is_err());
        }
    }
}
