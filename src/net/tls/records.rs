//! Sealing and opening records in place: RFC 8446, 5.2 for TLS 1.3, and RFC 5288 and 7905 for 1.2.

use std::io;
use std::ops::Range;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::{ConnectionTrafficSecrets as Secrets, ContentType, ProtocolVersion};

use super::broken;
use crate::flow::Parts;

const HEADER_LEN: usize = 5;
pub const TAG_LEN: usize = 16;
pub const MAX_CONTENT: usize = 16 * 1024;
pub const MAX_RECORD: usize = HEADER_LEN + MAX_CONTENT + 256;

/// The length of the record that starts `bytes`, once all of it is there.
pub fn record_len(bytes: &[u8]) -> io::Result<Option<usize>> {
    let &[_, major, _, high, low, ..] = bytes else { return Ok(None) };
    let len = HEADER_LEN + usize::from(u16::from_be_bytes([high, low]));
    if major != 3 || len > MAX_RECORD {
        return Err(broken("it sent what is no record"));
    }
    Ok((len <= bytes.len()).then_some(len))
}

fn header(kind: ContentType, len: usize) -> [u8; HEADER_LEN] {
    let [high, low] = (len as u16).to_be_bytes();
    [kind.into(), 3, 3, high, low]
}

/// What a TLS 1.2 record's tag covers beside its content.
fn tls12_aad(number: u64, kind: ContentType, content_len: usize) -> Aad<[u8; 13]> {
    let mut aad = [0; 13];
    aad[..8].copy_from_slice(&number.to_be_bytes());
    aad[8..].copy_from_slice(&header(kind, content_len));
    Aad::from(aad)
}

/// The key for one direction.
pub struct Cipher {
    key: LessSafeKey,
    iv: [u8; 12],
    is_tls13: bool,
    /// How much of the nonce each record carries.
    explicit_len: usize,
    /// The number of the next record.
    pub next: u64,
}

impl Cipher {
    pub fn new(version: ProtocolVersion, (next, secrets): (u64, Secrets)) -> io::Result<Cipher> {
        let (algorithm, key, iv, tls12_explicit_len) = match &secrets {
            Secrets::Aes128Gcm { key, iv } => (&aead::AES_128_GCM, key, iv, 8),
            Secrets::Aes256Gcm { key, iv } => (&aead::AES_256_GCM, key, iv, 8),
            Secrets::Chacha20Poly1305 { key, iv } => (&aead::CHACHA20_POLY1305, key, iv, 0),
            _ => return Err(broken("unknown cipher")),
        };
        let is_tls13 = version == ProtocolVersion::TLSv1_3;
        Ok(Cipher {
            key: LessSafeKey::new(UnboundKey::new(algorithm, key.as_ref()).map_err(broken)?),
            iv: iv.as_ref().try_into().map_err(broken)?,
            is_tls13,
            explicit_len: if is_tls13 { 0 } else { tls12_explicit_len },
            next,
        })
    }

    pub fn is_tls13(&self) -> bool {
        self.is_tls13
    }

    /// How much longer a record of ours is than its content.
    pub fn overhead(&self) -> usize {
        HEADER_LEN + self.explicit_len + usize::from(self.is_tls13) + TAG_LEN
    }

    fn nonce(&self, number: u64) -> [u8; 12] {
        let mut nonce = self.iv;
        nonce[4..].iter_mut().zip(number.to_be_bytes()).for_each(|(byte, number)| *byte ^= number);
        nonce
    }

    /// Appends record `number` to `out`. Two different records of one number must never both be sent.
    pub fn seal(&self, number: u64, kind: ContentType, content: Parts<'_>, out: &mut Vec<u8>) {
        let (nonce, content_len) = (self.nonce(number), content[0].len() + content[1].len());
        let outer_kind = if self.is_tls13 { ContentType::ApplicationData } else { kind };
        let header = header(outer_kind, content_len + self.overhead() - HEADER_LEN);
        out.extend_from_slice(&header);
        out.extend_from_slice(&nonce[12 - self.explicit_len..]);
        let start = out.len();
        content.iter().for_each(|part| out.extend_from_slice(part));
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = if self.is_tls13 {
            out.push(kind.into());
            self.key.seal_in_place_separate_tag(nonce, Aad::from(header), &mut out[start..])
        } else {
            self.key.seal_in_place_separate_tag(
                nonce,
                tls12_aad(number, kind, content_len),
                &mut out[start..],
            )
        };
        out.extend_from_slice(tag.expect("a record is short enough").as_ref());
    }

    /// Decrypts the next record, and returns its kind and where in it the content lies.
    pub fn open(&mut self, record: &mut [u8]) -> io::Result<(ContentType, Range<usize>)> {
        let forged = || broken("a record does not decrypt");
        let start = HEADER_LEN + self.explicit_len;
        let len = record.len().checked_sub(start + TAG_LEN).ok_or_else(forged)?;
        let (head, sealed) = record.split_at_mut(start);
        let mut nonce = self.nonce(self.next);
        nonce[12 - self.explicit_len..].copy_from_slice(&head[HEADER_LEN..]);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let (kind, len) = if self.is_tls13 {
            let padded = self.key.open_in_place(nonce, Aad::from(&*head), sealed).map_err(|_| forged())?;
            let len = padded.iter().rposition(|&byte| byte != 0).ok_or_else(forged)?;
            (padded[len].into(), len)
        } else {
            let kind = head[0].into();
            self.key.open_in_place(nonce, tls12_aad(self.next, kind, len), sealed).map_err(|_| forged())?;
            (kind, len)
        };
        self.next += 1;
        Ok((kind, start..start + len))
    }
}
