//! Our records against rustls's own, over a wire that cuts and refuses at random.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use fastrand::Rng;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{ALL_CIPHER_SUITES, default_provider};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use rustls::{SignatureAlgorithm, SupportedCipherSuite};

use super::config::{CLIENT, any_certificate};
use super::{Handshake, Scratch, Session};
use crate::net::Input;

/// Our end of a connection. Without `rng` it takes and gives all that it can.
#[derive(Default)]
struct Wire {
    to_us: VecDeque<u8>,
    from_us: VecDeque<u8>,
    rng: Option<Rng>,
}

impl Wire {
    fn cut(&mut self, len: usize) -> io::Result<usize> {
        let most = self.rng.as_mut().map_or(len, |rng| rng.choice([0, 1, 7, 1460, 20_000, len]).unwrap());
        Some(len.min(most)).filter(|&len| len > 0).ok_or(ErrorKind::WouldBlock.into())
    }

    /// Lets rustls take what we have sent, and say its own.
    fn serve(&mut self, peer: &mut Connection, content: &mut Vec<u8>) {
        while !self.from_us.is_empty() {
            peer.read_tls(&mut self.from_us).unwrap();
            peer.process_new_packets().unwrap();
            let _ = peer.reader().read_to_end(content);
        }
        while peer.wants_write() {
            peer.write_tls(&mut self.to_us).unwrap();
        }
    }

    fn turn_around(&mut self) -> &mut Wire {
        std::mem::swap(&mut self.to_us, &mut self.from_us);
        self
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.cut(buffer.len().min(self.to_us.len()))?;
        self.to_us.read_exact(&mut buffer[..len]).map(|()| len)
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.cut(bytes.len())?;
        self.from_us.write(&bytes[..len])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn only(suite: SupportedCipherSuite) -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider { cipher_suites: vec![suite], ..default_provider() })
}

/// A server that sends tickets, and signs with its certificate's key only if it is `honest`.
fn server(suite: SupportedCipherSuite, honest: bool) -> Connection {
    let [made, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed([]).unwrap());
    let key = PrivatePkcs8KeyDer::from(if honest { &made } else { &other }.signing_key.serialize_der());
    let key = default_provider().key_provider.load_private_key(key.into()).unwrap();
    let certified = SingleCertAndKey::from(CertifiedKey::new(vec![made.cert.der().clone()], key));
    let config = ServerConfig::builder_with_provider(only(suite)).with_protocol_versions(&[suite.version()]);
    let mut config = config.unwrap().with_no_client_auth().with_cert_resolver(Arc::new(certified));
    config.max_fragment_size = Some(64).filter(|_| suite == ALL_CIPHER_SUITES[0]);
    ServerConnection::new(config.into()).unwrap().into()
}

fn client(suite: SupportedCipherSuite) -> Connection {
    let config = ClientConfig::builder_with_provider(only(suite)).with_protocol_versions(&[suite.version()]);
    let config = config.unwrap().dangerous().with_custom_certificate_verifier(any_certificate());
    ClientConnection::new(config.with_no_client_auth().into(), "peer".try_into().unwrap()).unwrap().into()
}

fn suites() -> impl Iterator<Item = SupportedCipherSuite> {
    let suites = ALL_CIPHER_SUITES.iter().copied();
    suites.filter(|suite| suite.usable_for_signature_algorithm(SignatureAlgorithm::ECDSA))
}

fn shake(mut ours: Handshake, wire: &mut Wire, peer: &mut Connection) -> io::Result<Session> {
    for _ in 0..10_000 {
        wire.serve(peer, &mut Vec::new());
        if let Some(session) = ours.advance(wire)? {
            return Ok(session);
        }
    }
    panic!("the handshake is stuck");
}

fn read(session: &mut Session, wire: &mut Wire) -> io::Result<Option<Vec<u8>>> {
    let mut buffer = vec![0; 2 * Session::READ_BUFFER];
    Ok(match session.read(wire, &mut buffer, &mut Scratch::default())? {
        Input::Bytes { len, .. } => Some(buffer[..len].to_vec()),
        Input::Nothing => Some(Vec::new()),
        Input::End => None,
    })
}

fn write(session: &mut Session, wire: &mut Wire, content: &[u8]) -> io::Result<usize> {
    Ok(session.write(wire, [content, &[]], usize::MAX, &mut Scratch::default())?.content)
}

#[test]
fn every_suite_carries_bytes_both_ways_however_the_socket_cuts_them() {
    assert_eq!(suites().count(), 6);
    for (seed, (suite, we_call)) in (0..).zip(suites().flat_map(|suite| [(suite, true), (suite, false)])) {
        let (mut rng, mut scratch) = (Rng::with_seed(seed), Scratch::default());
        let mut content = vec![0; 200_000];
        rng.fill(&mut content);
        let mut wire = Wire { rng: Some(rng.fork()), ..Wire::default() };
        let mut peer = if we_call { server(suite, true) } else { client(suite) };
        peer.set_buffer_limit(None);
        // This follows the peer's last handshake record at once.
        peer.writer().write_all(&content[..100_000]).unwrap();
        let ours = if we_call { Handshake::client } else { Handshake::server };
        let mut session = shake(ours(Vec::new(), Vec::new()).unwrap(), &mut wire, &mut peer).unwrap();

        let (mut sent, mut ours, mut theirs, mut rest) =
            (0, Vec::new(), Vec::new(), Some(&content[100_000..]));
        while ours.len() < content.len() || theirs.len() < content.len() {
            let (first, second) = content[sent..].split_at(rng.usize(..=30_000).min(content.len() - sent));
            let limit = rng.choice([1, 100, 20_000, usize::MAX]).unwrap();
            sent += session.write(&mut wire, [first, second], limit, &mut scratch).unwrap().content;
            wire.serve(&mut peer, &mut theirs);
            ours.extend(read(&mut session, &mut wire).unwrap().unwrap());
            if let Some(rest) = rest.take_if(|_| !theirs.is_empty()) {
                assert_eq!(peer.refresh_traffic_keys().is_ok(), suite.tls13().is_some());
                peer.writer().write_all(rest).unwrap();
            }
        }
        assert!(ours == content && theirs == content, "{suite:?}, seed {seed}");

        wire.rng = None;
        session.close(&mut wire, &mut scratch);
        peer.send_close_notify();
        wire.serve(&mut peer, &mut theirs);
        assert!(peer.process_new_packets().unwrap().peer_has_closed());
        assert_eq!([(); 2].map(|()| read(&mut session, &mut wire).unwrap()), [Some(Vec::new()), None]);
    }
}

#[test]
fn a_server_must_hold_the_key_of_its_certificate() {
    for suite in suites() {
        let ours = Handshake::client(Vec::new(), Vec::new()).unwrap();
        let error = shake(ours, &mut Wire::default(), &mut server(suite, false)).err().unwrap();
        assert!(error.to_string().contains("BadSignature"), "{error}");
    }
}

/// A session of ours with rustls as its client.
fn served() -> (Session, Wire, Connection) {
    let mut peer = ClientConnection::new(CLIENT.clone(), "peer".try_into().unwrap()).unwrap().into();
    let mut wire = Wire::default();
    let session = shake(Handshake::server(Vec::new(), Vec::new()).unwrap(), &mut wire, &mut peer).unwrap();
    (session, wire, peer)
}

#[test]
fn a_record_that_is_changed_or_repeated_is_refused() {
    for changed in (0..26).map(Some).chain([None]) {
        let (mut session, mut wire, mut peer) = served();
        peer.writer().write_all(b"ping").unwrap();
        wire.serve(&mut peer, &mut Vec::new());
        let record = wire.to_us.clone();
        changed.into_iter().for_each(|at| wire.to_us[at] ^= 1);
        (0..20).for_each(|_| wire.to_us.extend(&record));
        assert!(read(&mut session, &mut wire).is_err(), "byte {changed:?}");
    }
}

#[test]
fn a_flood_of_key_updates_is_refused() {
    let (mut session, mut wire, mut peer) = served();
    (0..100).for_each(|_| peer.refresh_traffic_keys().unwrap());
    wire.serve(&mut peer, &mut Vec::new());
    assert!(read(&mut session, &mut wire).unwrap_err().to_string().contains("too often"));
}

#[test]
fn a_cut_record_is_never_finished_with_other_content() {
    let (mut session, ..) = served();
    let (mut room, mut scratch) = ([0; 10], Scratch::default());
    let written = session.write(&mut &mut room[..], [b"harbour dawn", &[]], 100, &mut scratch).unwrap();
    assert_eq!((written.content, written.wire), (0, 10));
    let mut wire = Wire::default();
    assert!(write(&mut session, &mut wire, b"harbour dusk").is_err() && wire.from_us.is_empty());
    assert_eq!(write(&mut session, &mut wire, b"harbour dawn and more").unwrap(), 12);
}

#[test]
fn a_key_that_is_used_up_is_replaced() {
    let mut shakes = [Handshake::client, Handshake::server].map(|side| side(Vec::new(), Vec::new()).unwrap());
    let mut wire = Wire::default();
    assert!(shakes.iter_mut().all(|shake| shake.advance(wire.turn_around()).unwrap().is_none()));
    let [mut client, mut server] =
        shakes.map(|mut shake| shake.advance(wire.turn_around()).unwrap().unwrap());
    server.age_with(&mut client);
    assert_eq!([(); 2].map(|()| write(&mut server, &mut wire, b"ping").unwrap()), [0, 4]);
    assert_eq!(read(&mut client, wire.turn_around()).unwrap().unwrap(), b"ping");
}

#[test]
fn a_handshake_that_never_ends_is_cut_off() {
    let mut wire = Wire::default();
    // A hello that claims 60,000 bytes, in records of 1,000.
    wire.to_us.extend([22, 3, 1, 0, 4, 1, 0, 0xEA, 0x60]);
    (0..59).for_each(|_| wire.to_us.extend([22, 3, 1, 0x03, 0xE8].into_iter().chain([0; 1000])));
    let error = Handshake::server(Vec::new(), Vec::new()).unwrap().advance(&mut wire).err().unwrap();
    assert!(error.to_string().contains("over 16 KiB"), "{error}");
}
