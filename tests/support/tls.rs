//! The other side of TLS: a web server's, and a servent's.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::sync::Arc;

use filbert::net::tls::any_certificate;
use parking_lot::Mutex;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection, StreamOwned};
use tempfile::NamedTempFile;

use super::{Listener, connect};

/// A certificate that a child process can be told to trust.
pub struct Certified {
    config: Arc<ServerConfig>,
    /// For `SSL_CERT_FILE`.
    pub file: NamedTempFile,
}

impl Certified {
    pub fn new(ip: IpAddr) -> Certified {
        let made = rcgen::generate_simple_self_signed([ip.to_string()]).unwrap();
        let file = NamedTempFile::new().unwrap();
        let base64 = data_encoding::BASE64_MIME.encode(made.cert.der());
        std::fs::write(&file, format!("-----BEGIN CERTIFICATE-----\n{base64}-----END CERTIFICATE-----\n"))
            .unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let config =
            ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        Certified {
            config: config.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap().into(),
            file,
        }
    }

    pub fn accept(&self, stream: TcpStream) -> StreamOwned<ServerConnection, TcpStream> {
        StreamOwned::new(ServerConnection::new(self.config.clone()).unwrap(), stream)
    }
}

fn client() -> ClientConnection {
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().dangerous();
    let config = config.with_custom_certificate_verifier(any_certificate()).with_no_client_auth();
    ClientConnection::new(config.into(), "servent".try_into().unwrap()).unwrap()
}

/// The bytes that open a call in TLS.
pub fn tls_hello() -> Vec<u8> {
    let mut hello = Vec::new();
    client().write_tls(&mut hello).unwrap();
    hello
}

/// Starts TLS on a call of ours, and returns a socket whose bytes go through it.
pub fn call_in_tls(stream: TcpStream) -> TcpStream {
    tunnel(stream, client().into())
}

/// The same for a call that we have answered.
pub fn answer_in_tls(stream: TcpStream) -> TcpStream {
    let config = Certified::new(stream.local_addr().unwrap().ip()).config;
    tunnel(stream, ServerConnection::new(config).unwrap().into())
}

fn tunnel(mut outer: TcpStream, mut tls: Connection) -> TcpStream {
    tls.complete_io(&mut outer).expect("a TLS handshake");
    tls.set_buffer_limit(None);
    let listener = Listener::fresh();
    let (ours, inner) = (connect(listener.addr), listener.accept());
    [&outer, &inner].into_iter().for_each(|stream| stream.set_read_timeout(None).unwrap());
    let opening = Arc::new(Tunnel { outer, inner, tls: tls.into() });
    let sealing = opening.clone();
    std::thread::spawn(move || (opening.open(), opening.inner.shutdown(Shutdown::Write)));
    std::thread::spawn(move || (sealing.seal(), sealing.outer.shutdown(Shutdown::Write)));
    ours
}

struct Tunnel {
    outer: TcpStream,
    inner: TcpStream,
    tls: Mutex<Connection>,
}

impl Tunnel {
    fn open(&self) -> io::Result<()> {
        let (mut buffer, mut len) = ([0; 4096], 0);
        loop {
            let (mut tls, mut content) = (self.tls.lock(), Vec::new());
            let mut records = &buffer[..len];
            let closed = loop {
                tls.process_new_packets().map_err(io::Error::other)?;
                let closed = tls.reader().read_to_end(&mut content).is_ok();
                if closed || records.is_empty() {
                    break closed;
                }
                tls.read_tls(&mut records)?;
            };
            drop(tls);
            (&self.inner).write_all(&content)?;
            len = if closed { 0 } else { (&self.outer).read(&mut buffer)? };
            if len == 0 {
                return Ok(());
            }
        }
    }

    fn seal(&self) -> io::Result<()> {
        let mut buffer = [0; 1 << 16];
        while let len @ 1.. = (&self.inner).read(&mut buffer)? {
            let mut tls = self.tls.lock();
            tls.writer().write_all(&buffer[..len])?;
            while tls.wants_write() {
                tls.write_tls(&mut &self.outer)?;
            }
        }
        Ok(())
    }
}
