//! DIME, the envelope in which a Tiger tree travels: a list of typed records.

const VERSION: u8 = 0x08;
const VERSION_BITS: u8 = 0xF8;
pub const FIRST: u8 = 0x04;
pub const LAST: u8 = 0x02;
/// The data goes on in the next record.
const CONTINUED: u8 = 0x01;
pub const MEDIA_TYPE: u8 = 0x10;
pub const URI: u8 = 0x20;

pub struct Record<'a> {
    /// Any of [`FIRST`] and [`LAST`].
    pub flags: u8,
    /// What `kind` is: [`MEDIA_TYPE`] or [`URI`].
    pub kind_format: u8,
    pub id: &'a [u8],
    pub kind: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([VERSION | self.flags, self.kind_format, 0, 0]);
        out.extend((self.id.len() as u16).to_be_bytes());
        out.extend((self.kind.len() as u16).to_be_bytes());
        out.extend((self.data.len() as u32).to_be_bytes());
        for field in [self.id, self.kind, self.data] {
            out.extend_from_slice(field);
            out.resize(out.len() + field.len().next_multiple_of(4) - field.len(), 0);
        }
    }

    fn read(bytes: &mut &'a [u8]) -> Option<Record<'a>> {
        let head = bytes.split_off(..12).filter(|head| head[0] & VERSION_BITS == VERSION)?;
        let mut field = |len: &[u8]| {
            let field = bytes.split_off(..len.iter().fold(0, |len, &byte| len << 8 | usize::from(byte)))?;
            *bytes = bytes.get(field.len().next_multiple_of(4) - field.len()..).unwrap_or_default();
            Some(field)
        };
        let _options = field(&head[2..4])?;
        let (id, kind, data) = (field(&head[4..6])?, field(&head[6..8])?, field(&head[8..])?);
        Some(Record { flags: head[0], kind_format: head[1], id, kind, data })
    }
}

/// The data of the first record of this kind, with that of the records that continue it.
pub fn find(mut message: &[u8], kind: &[u8]) -> Option<Vec<u8>> {
    let mut records = std::iter::from_fn(|| Record::read(&mut message));
    let mut record = records.find(|record| record.kind == kind)?;
    let mut data = record.data.to_vec();
    while record.flags & CONTINUED != 0 {
        record = records.next()?;
        data.extend_from_slice(record.data);
    }
    Some(data)
}
