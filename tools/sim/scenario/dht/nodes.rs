//! The DHT's active nodes. Filbert is never one, so these are a model, with gtk-gnutella's limits.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use fastrand::Rng;
use filbert::dht::K;
use filbert::wire::ServentId;
use filbert::wire::dht::{Aloc, Body, Contact, Kuid, Message, Receipt, STORED, Value, ValueType};

const PORT: u16 = 6346;
/// Node `n` is host 1 of the `n`th /24 from here. Nothing answers at host 2.
const FIRST_NETWORK: u32 = 11 << 16;
const VALUES_PER_KEY: usize = 16;
const VALUES_PER_ANSWER: usize = 5;
const BAD_CREATOR: u16 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    Honest,
    /// Gone, but still in the others' tables.
    Dead,
    /// Names nodes next to the key that don't exist, some at private addresses.
    Decoy,
    /// Names its accomplices, by ids next to the key. They all take values and lose them.
    Eclipse,
    /// Answers with sources that don't exist, some at private addresses.
    Forger,
}

struct Node {
    id: Kuid,
    conduct: Conduct,
    /// Up to `K` nodes for each length of the prefix that they have in common with this one.
    table: Vec<usize>,
    values: BTreeMap<Kuid, Vec<Value>>,
}

pub struct Nodes {
    nodes: Vec<Node>,
    rng: Rng,
}

pub fn random_id(rng: &mut Rng) -> Kuid {
    Kuid(std::array::from_fn(|_| rng.u8(..)))
}

pub fn address(node: usize) -> SocketAddr {
    host_in(node as u32, 1)
}

fn host_in(network: u32, host: u32) -> SocketAddr {
    (Ipv4Addr::from((FIRST_NETWORK + network) << 8 | host), PORT).into()
}

fn common_bits(a: Kuid, b: Kuid) -> u32 {
    u128::from_be_bytes(*a.distance(b).first_chunk().expect("an id has 20 bytes")).leading_zeros()
}

/// An id that differs from `key` only in its last bits.
fn next_to(key: Kuid, number: usize) -> Kuid {
    let mut offset = [0; 20];
    offset[12..].copy_from_slice(&(number as u64 + 1).to_be_bytes());
    Kuid(key.distance(Kuid(offset)))
}

impl Nodes {
    pub fn new(conducts: Vec<Conduct>, mut rng: Rng) -> Nodes {
        let node =
            |conduct| Node { id: random_id(&mut rng), conduct, table: Vec::new(), values: BTreeMap::new() };
        Nodes { nodes: conducts.into_iter().map(node).collect(), rng }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn at(&self, addr: SocketAddr) -> Option<usize> {
        let IpAddr::V4(ip) = addr.ip() else { return None };
        let node = (ip.to_bits() >> 8).checked_sub(FIRST_NETWORK)? as usize;
        (node < self.len() && address(node) == addr).then_some(node)
    }

    /// How many honest nodes hold a value of this key.
    pub fn holders(&self, key: Kuid) -> usize {
        self.nodes.iter().filter(|node| node.values.contains_key(&key)).count()
    }

    /// Whether the node limits look-ups of this key: it does unless it has values for it, or is among
    /// the nearest few dozen.
    pub fn is_far(&self, node: usize, key: Kuid) -> bool {
        let near_bits = (self.len() / (4 * K)).max(2).ilog2();
        let Node { id, conduct, values, .. } = &self.nodes[node];
        let has_values = values.contains_key(&key) || *conduct == Conduct::Forger;
        common_bits(*id, key) < near_bits && !has_values
    }

    pub fn answer(&mut self, node: usize, from: SocketAddr, request: Message) -> Option<Message> {
        let Node { mut id, conduct, .. } = self.nodes[node];
        let token = format!("{node} {}", request.sender.addr.ip()).into_bytes();
        let body = match request.body {
            _ if conduct == Conduct::Dead => return None,
            Body::Ping => Body::Pong { seen_as: from },
            Body::Store { token: shown, values } if shown == token => {
                Body::Stored(values.into_iter().map(|value| self.store(node, from, value)).collect())
            }
            Body::FindValue { key, .. } if conduct == Conduct::Forger => self.forge(key),
            Body::FindValue { key, creators, kind } if self.nodes[node].values.contains_key(&key) => {
                let mut values = self.nodes[node].values[&key].clone();
                values.retain(|value| creators.is_empty() || creators.contains(&value.creator.id));
                values.retain(|value| kind == ValueType::ANY || kind == value.kind);
                let more = values.split_off(values.len().min(VALUES_PER_ANSWER));
                Body::Values { values, more: more.iter().map(|value| value.creator.id).collect() }
            }
            Body::FindNode(key) | Body::FindValue { key, .. } => {
                if conduct == Conduct::Eclipse {
                    id = next_to(key, node);
                }
                Body::Nodes { token, contacts: self.named(node, key) }
            }
            _ => return None,
        };
        Some(Message {
            id: request.id,
            sender: Contact::new(id, address(node)),
            passive: false,
            leaving: false,
            body,
        })
    }

    fn store(&mut self, node: usize, from: SocketAddr, value: Value) -> Receipt {
        let status = if value.creator.addr.ip() == from.ip() { STORED } else { BAD_CREATOR };
        let receipt = Receipt { key: value.key, creator: value.creator.id, status };
        if status == STORED && self.nodes[node].conduct == Conduct::Honest {
            let values = self.nodes[node].values.entry(value.key).or_default();
            values.retain(|other| other.creator.id != value.creator.id);
            values.push(value);
            values.truncate(VALUES_PER_KEY);
        }
        receipt
    }

    fn named(&mut self, node: usize, key: Kuid) -> Vec<Contact> {
        match self.nodes[node].conduct {
            Conduct::Decoy => {
                (0..K).map(|number| Contact::new(next_to(key, number), self.made_up_address())).collect()
            }
            Conduct::Eclipse => {
                let accomplices =
                    (0..self.len()).filter(|&other| self.nodes[other].conduct == Conduct::Eclipse);
                let chosen = self.rng.choose_multiple(accomplices, K).into_iter();
                chosen.map(|other| Contact::new(next_to(key, other), address(other))).collect()
            }
            _ => {
                self.fill_table(node);
                let mut known = self.nodes[node].table.clone();
                known.sort_by_cached_key(|&other| self.nodes[other].id.distance(key));
                known
                    .into_iter()
                    .take(K)
                    .map(|other| Contact::new(self.nodes[other].id, address(other)))
                    .collect()
            }
        }
    }

    fn fill_table(&mut self, node: usize) {
        if !self.nodes[node].table.is_empty() {
            return;
        }
        let mut others: Vec<_> = (0..self.len()).filter(|&other| other != node).collect();
        self.rng.shuffle(&mut others);
        let mut bucket_sizes = [0; 129];
        others.retain(|&other| {
            let size = &mut bucket_sizes[common_bits(self.nodes[node].id, self.nodes[other].id) as usize];
            *size += 1;
            *size <= K
        });
        self.nodes[node].table = others;
    }

    fn forge(&mut self, key: Kuid) -> Body {
        let mut source = |_| {
            let creator = Contact::new(random_id(&mut self.rng), self.made_up_address());
            let servent = ServentId(self.rng.u128(..).to_le_bytes());
            let aloc = Aloc {
                servent,
                addr: creator.addr,
                firewalled: self.rng.bool(),
                size: Some(1),
                tiger_root: None,
            };
            Value::of_source(creator, key, &aloc)
        };
        Body::Values {
            values: (0..VALUES_PER_ANSWER).map(&mut source).collect(),
            more: (0..K).map(|n| next_to(key, n)).collect(),
        }
    }

    fn made_up_address(&mut self) -> SocketAddr {
        match self.rng.u8(..10) {
            0 => ([127, 0, 0, 1], PORT).into(),
            1 => ([192, 168, 0, 1], PORT).into(),
            _ => host_in(self.rng.u32(..1 << 16), 2),
        }
    }
}
