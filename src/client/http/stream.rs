//! A connection's bytes, in plain text or inside TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::sys::tcp;

const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);

/// Trusts Mozilla's authorities, and those in the file that `SSL_CERT_FILE` names.
static TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    if let Some(path) = std::env::var_os("SSL_CERT_FILE") {
        match CertificateDer::pem_file_iter(&path) {
            Ok(certificates) => drop(roots.add_parsable_certificates(certificates.map_while(Result::ok))),
            Err(error) => log::warn!("cannot read SSL_CERT_FILE, {}: {error}", path.display()),
        }
    }
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions");
    config.with_root_certificates(roots).with_no_client_auth().into()
});

#[derive(Debug)]
pub struct Stream {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
}

#[derive(Debug)]
struct Socket {
    transport: tcp::Stream,
    deadline: Option<Instant>,
}

impl Stream {
    /// With a `tls_name`, the server must show a certificate for it. The first write finds that out.
    pub fn new(transport: tcp::Stream, tls_name: Option<&str>) -> io::Result<Stream> {
        let tcp = transport.tcp();
        tcp.set_nonblocking(false)?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(SILENCE_TIMEOUT))?;
        tcp.set_write_timeout(Some(SILENCE_TIMEOUT))?;
        let start_tls = |name: &str| {
            let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
            ClientConnection::new(TLS.clone(), name).map(Box::new).map_err(io::Error::other)
        };
        Ok(Stream { socket: Socket { transport, deadline: None }, tls: tls_name.map(start_tls).transpose()? })
    }

    pub fn tcp(&self) -> &TcpStream {
        self.socket.transport.tcp()
    }

    pub fn set_deadline(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        self.socket.deadline = deadline;
        self.tcp().set_read_timeout(Some(SILENCE_TIMEOUT))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.socket.write_all(bytes) };
        let mut stream = rustls::Stream::new(&mut **tls, &mut self.socket);
        stream.write_all(bytes).and_then(|()| stream.flush()).map_err(explain_tls)
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.read(buffer) };
        match rustls::Stream::new(&mut **tls, &mut self.socket).read(buffer) {
            // Many servers close without TLS's farewell. HTTP's lengths show whether bytes are missing.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            result => result,
        }
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let timed_out = |why| io::Error::new(ErrorKind::TimedOut, why);
        loop {
            if let Some(deadline) = self.deadline {
                let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
                let left = left.ok_or_else(|| timed_out("it took too long"))?;
                self.transport.tcp().set_read_timeout(Some(left.min(SILENCE_TIMEOUT)))?;
            }
            match self.transport.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(timed_out("it fell silent"));
                }
                read => return read,
            }
        }
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.transport.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn explain_tls(error: io::Error) -> io::Error {
    use rustls::CertificateError::UnknownIssuer;
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    let why = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(InvalidCertificate(UnknownIssuer)) => {
            "its certificate is from an unknown authority; SSL_CERT_FILE can name one to trust"
        }
        Some(InvalidMessage(_)) => "it does not speak TLS; try http:// in place of https://",
        _ => return error,
    };
    io::Error::new(error.kind(), why)
}
