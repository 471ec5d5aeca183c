//! A few active DHT nodes on loopback, each of which knows all the others.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread;

use filbert::wire::dht::{Body, Contact, Kuid, Message, Receipt, STORED, Value, ValueType};
use parking_lot::Mutex;

use crate::support::fresh_ip;

const COUNT: u8 = 6;

pub struct Nodes(Arc<Shared>);

struct Shared {
    contacts: Vec<Contact>,
    /// Each with the id of the node that holds it.
    values: Mutex<Vec<(Kuid, Value)>>,
    requests: Mutex<Vec<(SocketAddr, Message)>>,
}

impl Nodes {
    pub fn start() -> Nodes {
        let sockets: Vec<_> = (0..COUNT).map(|_| UdpSocket::bind((fresh_ip(), 0)).unwrap()).collect();
        let contact =
            |(socket, n): (&UdpSocket, u8)| Contact::new(Kuid([40 * n; 20]), socket.local_addr().unwrap());
        let contacts: Vec<_> = sockets.iter().zip(0..).map(contact).collect();
        let shared = Arc::new(Shared { contacts, values: Mutex::default(), requests: Mutex::default() });
        for (socket, &node) in sockets.into_iter().zip(&shared.contacts) {
            let shared = shared.clone();
            thread::spawn(move || shared.serve(&socket, node));
        }
        Nodes(shared)
    }

    /// The one node that the tests name. It is given no values, so a search must go further.
    pub fn seed(&self) -> SocketAddr {
        self.0.contacts[0].addr
    }

    pub fn hold(&self, value: Value) {
        self.0.values.lock().push((self.0.contacts[1].id, value));
    }

    pub fn value(&self, key: impl Into<Kuid>) -> Option<Value> {
        let key = key.into();
        self.0.values.lock().iter().map(|(_, value)| value).find(|value| value.key == key).cloned()
    }

    /// What all of them have been sent so far, and from where.
    pub fn requests(&self) -> Vec<(SocketAddr, Message)> {
        self.0.requests.lock().clone()
    }
}

impl Shared {
    fn serve(&self, socket: &UdpSocket, node: Contact) {
        let mut buffer = [0; 2048];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let Ok(request) = Message::parse(&buffer[..len]) else { continue };
            self.requests.lock().push((from, request.clone()));
            if let Some(body) = self.answer(node, from, request.body) {
                let reply = Message { id: request.id, sender: node, passive: false, leaving: false, body };
                socket.send_to(&reply.to_bytes(), from).unwrap();
            }
        }
    }

    fn answer(&self, node: Contact, from: SocketAddr, request: Body) -> Option<Body> {
        let (mut held, token) = (self.values.lock(), node.id.0[..4].to_vec());
        let others = self.contacts.iter().copied().filter(|&other| other != node).collect();
        let nodes = Body::Nodes { token: token.clone(), contacts: others };
        Some(match request {
            Body::Ping => Body::Pong { seen_as: from },
            Body::FindNode(_) => nodes,
            Body::FindValue { key, kind, .. } => {
                let ours = held.iter().filter(|(holder, _)| *holder == node.id).map(|(_, value)| value);
                let is_wanted =
                    |value: &&Value| value.key == key && [ValueType::ANY, value.kind].contains(&kind);
                let values: Vec<_> = ours.filter(is_wanted).cloned().collect();
                if values.is_empty() { nodes } else { Body::Values { values, more: Vec::new() } }
            }
            Body::Store { token: shown, values } if shown == token => {
                held.extend(values.iter().map(|value| (node.id, value.clone())));
                let receipt =
                    |value: &Value| Receipt { key: value.key, creator: value.creator.id, status: STORED };
                Body::Stored(values.iter().map(receipt).collect())
            }
            _ => return None,
        })
    }
}
