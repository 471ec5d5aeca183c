//! Telling the DHT of our rarer files, one at a time, and of our push proxies if we need them.
//!
//! A look-up finds the nodes that should hold the value. A few of them, the judges, are asked for the
//! file's sources, and unless there are enough already, all of them are sent the value.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::client::{Client, Purpose, TaskId, askable};
use super::contacts::Node;
use super::host::{Host, SharedFile};
use super::lookup::Lookup;
use crate::base::tick::Tick;
use crate::wire::Sha1Urn;
use crate::wire::dht::{Aloc, Body, Kuid, Receipt, STORED, Value, ValueType};

/// A servent that comes and goes would leave values that outlive it, so it publishes nothing.
pub const MIN_UPTIME: Duration = Duration::from_secs(2 * 3600);
/// With `REPUBLISH_AFTER`, this keeps about 64 values alive: the most that a node takes from us.
pub const TURN: Duration = Duration::from_secs(55);
/// From the first seed to the first turn: time for a node to tell us our address.
const FIRST_TURN: Duration = Duration::from_secs(2);
const VALUE_LASTS: Duration = Duration::from_secs(3600);
const REPUBLISH_AFTER: Duration = Duration::from_secs(55 * 60);
const RETRY_AFTER: Duration = Duration::from_secs(600);
const COMMON_FILE_RESTS: Duration = Duration::from_secs(3 * 3600);
/// A file with more sources than this is easy to find without us.
const MAX_OTHER_SOURCES: usize = 5;
/// All but one of them must agree that there are enough.
const JUDGES: usize = 4;

#[derive(Debug)]
enum Item {
    File(SharedFile),
    Proxies(Vec<SocketAddr>),
}

#[derive(Debug)]
struct Task {
    item: Item,
    lookup: Lookup,
    /// `None` until the look-up is over.
    trial: Option<Trial>,
}

#[derive(Debug)]
struct Trial {
    judges_awaited: usize,
    /// Judges that hold enough sources.
    satisfied: usize,
}

#[derive(Debug)]
pub(super) struct Publisher {
    /// Never, until a neighbour has named a node in this run.
    next_turn: Tick,
    earliest_turn: Tick,
    task: Option<Task>,
    task_id: TaskId,
    /// Files take turns in the order of their hashes, so in a large library each has its hour.
    last_file: Sha1Urn,
    /// What our values say. When it changes, they are all due again.
    is_firewalled: bool,
    /// The proxies that we last published.
    proxies: Vec<SocketAddr>,
    /// Until when a key is left alone.
    resting: BTreeMap<Kuid, Tick>,
    /// Until when some node holds our value.
    held: BTreeMap<Kuid, Tick>,
    pub stores_accepted: u64,
    pub stores_refused: u64,
}

impl Publisher {
    pub fn new(earliest_turn: Tick, last_file: Sha1Urn) -> Publisher {
        Publisher {
            next_turn: Tick::NEVER,
            earliest_turn,
            task: None,
            task_id: TaskId(0),
            last_file,
            is_firewalled: false,
            proxies: Vec::new(),
            resting: BTreeMap::new(),
            held: BTreeMap::new(),
            stores_accepted: 0,
            stores_refused: 0,
        }
    }

    /// Saved contacts may be of a network that the user has left, which must not learn of our files.
    /// So publishing waits until a neighbour has named a node.
    pub fn on_seed(&mut self, now: Tick) {
        if self.next_turn == Tick::NEVER {
            self.next_turn = self.earliest_turn.max(now + FIRST_TURN);
        }
    }

    /// How many of our values are in the DHT.
    pub fn published(&self, now: Tick) -> usize {
        self.held.values().filter(|&&until| until > now).count()
    }

    pub fn on_step(&mut self, host: &impl Host, id: TaskId, from: Node, answer: Body) {
        let Some(task) = self.task.as_mut().filter(|_| id == self.task_id) else { return };
        match answer {
            Body::Nodes { token, contacts } => {
                task.lookup.on_answer(from, Some(token), askable(host, from, contacts))
            }
            _ => task.lookup.on_silence(from.addr),
        }
    }

    /// Takes a judge's answer, or its silence.
    pub fn on_verdict(&mut self, our_id: Kuid, answer: Option<Body>) {
        let Some(trial) = self.task.as_mut().and_then(|task| task.trial.as_mut()) else { return };
        trial.judges_awaited -= 1;
        if let Some(Body::Values { values, more }) = answer {
            let creators = values.iter().map(|value| value.creator.id).chain(more);
            let others = creators.filter(|&creator| creator != our_id).count();
            trial.satisfied += usize::from(others > MAX_OTHER_SOURCES);
        }
    }

    pub fn on_silence(&mut self, id: TaskId, addr: SocketAddr) {
        if let Some(task) = self.task.as_mut().filter(|_| id == self.task_id) {
            task.lookup.on_silence(addr);
        }
    }

    pub fn on_receipt(&mut self, now: Tick, key: Kuid, answer: &Body) {
        if matches!(answer, Body::Stored(receipts) if matches!(receipts[..], [Receipt { status: STORED, .. }]))
        {
            self.stores_accepted += 1;
            self.held.insert(key, now + VALUE_LASTS);
            self.resting.insert(key, now + REPUBLISH_AFTER);
        } else {
            self.stores_refused += 1;
        }
    }

    pub fn advance(&mut self, now: Tick, client: &mut Client, host: &impl Host) {
        if self.task.is_none() && now >= self.next_turn {
            self.take_turn(now, client, host);
        }
        let Some(task) = &mut self.task else { return };
        let key = task.lookup.key();
        if task.trial.is_none() {
            while let Some(node) = task.lookup.poll_ask(now) {
                client.send(now, host, node.addr, Body::FindNode(key), Purpose::Publish(self.task_id));
            }
            task.trial = task.lookup.is_over(now).then(|| task.ask_judges(now, client, host));
        }
        let Some(Trial { judges_awaited: 0, satisfied }) = task.trial else { return };
        if satisfied >= JUDGES - 1 {
            self.resting.insert(key, now + COMMON_FILE_RESTS);
        } else {
            task.store(now, client, host);
        }
        self.task = None;
        // After a long look-up, the next turn may be due already.
        self.next_turn = self.next_turn.max(now + FIRST_TURN);
    }

    pub fn deadline(&self) -> Tick {
        match &self.task {
            None => self.next_turn,
            Some(Task { lookup, trial: None, .. }) => lookup.deadline(),
            // The requests to the judges have deadlines of their own.
            Some(_) => Tick::NEVER,
        }
    }

    fn take_turn(&mut self, now: Tick, client: &mut Client, host: &impl Host) {
        self.next_turn = now + TURN;
        self.resting.retain(|_, &mut until| until > now);
        self.held.retain(|_, &mut until| until > now);
        let proxies = host.proxies_if_firewalled();
        if self.is_firewalled != proxies.is_some() {
            self.is_firewalled = proxies.is_some();
            self.resting.clear();
        }
        let Some((key, item)) = self.next_item(host, proxies) else { return };
        if client.contact(host).is_none() {
            return client.check_contacts(now, host);
        }
        match &item {
            Item::File(file) => self.last_file = file.urn,
            Item::Proxies(proxies) => self.proxies.clone_from(proxies),
        }
        // The first node that takes the value makes this rest longer.
        self.resting.insert(key, now + RETRY_AFTER);
        self.task_id.0 += 1;
        self.task = Some(Task { item, lookup: client.start_lookup(now, host, key), trial: None });
    }

    /// Nobody could reach a firewalled servent without its proxies, so they go first.
    fn next_item(&self, host: &impl Host, proxies: Option<Vec<SocketAddr>>) -> Option<(Kuid, Item)> {
        let is_due = |urn: Sha1Urn| !self.resting.contains_key(&urn.into());
        if let Some(proxies) = proxies {
            if proxies.is_empty() || host.first_file(&|_| true).is_none() {
                return None;
            }
            let key = host.servent_id().into();
            if !self.resting.contains_key(&key) || !proxies.iter().any(|proxy| self.proxies.contains(proxy)) {
                return Some((key, Item::Proxies(proxies)));
            }
        }
        let next = host.first_file(&|urn| urn > self.last_file && is_due(urn));
        next.or_else(|| host.first_file(&is_due)).map(|file| (file.urn.into(), Item::File(file)))
    }
}

impl Task {
    /// They are taken from all over the holders, since liars can choose ids next to the key.
    fn ask_judges(&self, now: Tick, client: &mut Client, host: &impl Host) -> Trial {
        let question =
            Body::FindValue { key: self.lookup.key(), creators: Vec::new(), kind: ValueType::ALOC };
        let wanted = if matches!(self.item, Item::File(_)) { JUDGES } else { 0 };
        let stride = (self.lookup.holders().count() / JUDGES).max(1);
        let mut trial = Trial { judges_awaited: 0, satisfied: 0 };
        for (judge, _) in self.lookup.holders().step_by(stride).take(wanted) {
            client.send(now, host, judge.addr, question.clone(), Purpose::Judge);
            trial.judges_awaited += 1;
        }
        trial
    }

    fn store(&self, now: Tick, client: &mut Client, host: &impl Host) {
        let Some(creator) = client.contact(host) else { return };
        let (key, servent) = (self.lookup.key(), host.servent_id());
        let value = match &self.item {
            Item::Proxies(proxies) => Value::of_proxies(creator, servent, proxies),
            &Item::File(SharedFile { size, tiger_root, .. }) => {
                let firewalled = host.proxies_if_firewalled().is_some();
                Value::of_source(
                    creator,
                    key,
                    &Aloc { servent, addr: creator.addr, firewalled, size: Some(size), tiger_root },
                )
            }
        };
        for (node, token) in self.lookup.holders() {
            let store = Body::Store { token: token.clone(), values: vec![value.clone()] };
            client.send(now, host, node.addr, store, Purpose::Store(key));
        }
    }
}
