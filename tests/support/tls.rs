//! A web server's side of TLS, with a certificate that a child process can be told to trust.

use std::net::{IpAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use tempfile::NamedTempFile;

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
