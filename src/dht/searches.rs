//! Finding the sources of a file, and the push proxies of those that are firewalled.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use super::client::{Client, Purpose, TaskId, askable};
use super::contacts::Node;
use super::host::Host;
use super::lookup::Lookup;
use crate::base::tick::Tick;
use crate::wire::dht::{Body, Kuid, Value, ValueType};
use crate::wire::{MAX_PROXIES, ServentId, Sha1Urn};

/// No honest node holds more values of one key.
const VALUES_PER_NODE: usize = 16;
/// The most sources that a search reports.
pub const MAX_SOURCES: usize = 96;
/// The most servents whose proxies one search looks up.
const MAX_FIREWALLED: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SearchId(u64);

/// A servent that is said to have the file. Only a download can show that it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub servent: ServentId,
    pub addr: SocketAddr,
    pub firewalled: bool,
    pub proxies: Vec<SocketAddr>,
    pub size: Option<u64>,
    /// Who said so. It had the right to name `addr`, unless the source is firewalled.
    pub via: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A firewalled source comes again whenever more of its proxies are found.
    Found(SearchId, Source),
    Ended(SearchId),
}

#[derive(Debug)]
struct Task {
    search: SearchId,
    lookup: Lookup,
    goal: Goal,
    /// Those whose values we have had, or have asked for.
    creators: Vec<Kuid>,
    /// Those that have been sent, and are awaited.
    follow_ups: usize,
}

#[derive(Debug)]
enum Goal {
    Sources { found: Vec<(ServentId, SocketAddr)>, firewalled: Vec<ServentId> },
    Proxies(Source),
}

#[derive(Debug, Default)]
pub(super) struct Searches {
    tasks: BTreeMap<TaskId, Task>,
    tasks_started: u64,
    events: VecDeque<Event>,
    pub started: u64,
    pub sources_found: u64,
}

impl Searches {
    pub fn start(
        &mut self,
        now: Tick,
        client: &mut Client,
        host: &impl Host,
        urn: Sha1Urn,
        mut firewalled: Vec<Source>,
    ) -> SearchId {
        self.started += 1;
        let search = SearchId(self.started);
        firewalled.truncate(MAX_FIREWALLED / 2);
        let goal = Goal::Sources {
            found: Vec::new(),
            firewalled: firewalled.iter().map(|source| source.servent).collect(),
        };
        self.add_task(search, client.start_lookup(now, host, urn.into()), goal);
        for source in firewalled {
            let lookup = client.start_lookup(now, host, source.servent.into());
            self.add_task(search, lookup, Goal::Proxies(source));
        }
        search
    }

    fn add_task(&mut self, search: SearchId, lookup: Lookup, goal: Goal) {
        self.tasks_started += 1;
        let task = Task { search, lookup, goal, creators: Vec::new(), follow_ups: 0 };
        self.tasks.insert(TaskId(self.tasks_started), task);
    }

    pub fn cancel(&mut self, search: SearchId) {
        self.tasks.retain(|_, task| task.search != search);
    }

    pub fn offer(&mut self, seed: SocketAddr) {
        self.tasks.values_mut().for_each(|task| task.lookup.offer(seed));
    }

    pub fn on_step(
        &mut self,
        now: Tick,
        client: &mut Client,
        host: &impl Host,
        id: TaskId,
        from: Node,
        answer: Body,
    ) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        match answer {
            Body::Nodes { contacts, .. } => {
                task.lookup.on_answer(from, None, askable(host, from, contacts));
            }
            Body::Values { values, more } => {
                task.lookup.on_answer(from, None, std::iter::empty());
                let more = more.into_iter().take(VALUES_PER_NODE.saturating_sub(values.len()));
                let unmet: Vec<_> = more.filter(|&creator| task.meet(creator)).collect();
                let leftovers = unmet.into_iter().map(|creator| task.question(vec![creator]));
                // Values come in place of nodes, and one node must not be the only one that we hear.
                let nodes = task.lookup.is_short_of_nodes().then(|| Body::FindNode(task.lookup.key()));
                for question in leftovers.chain(nodes).collect::<Vec<_>>() {
                    task.follow_ups += 1;
                    client.send(now, host, from.addr, question, Purpose::FollowUp(id));
                }
                values
                    .iter()
                    .take(VALUES_PER_NODE)
                    .for_each(|value| self.take(now, client, host, id, from, value));
            }
            _ => task.lookup.on_silence(from.addr),
        }
    }

    pub fn on_follow_up(
        &mut self,
        now: Tick,
        client: &mut Client,
        host: &impl Host,
        id: TaskId,
        from: Node,
        answer: Body,
    ) {
        self.on_follow_up_ended(id);
        match (answer, self.tasks.get_mut(&id)) {
            (Body::Values { values, .. }, _) => {
                values.iter().take(1).for_each(|value| self.take(now, client, host, id, from, value))
            }
            (Body::Nodes { contacts, .. }, Some(task)) => {
                task.lookup.on_answer(from, None, askable(host, from, contacts))
            }
            _ => {}
        }
    }

    pub fn on_follow_up_ended(&mut self, id: TaskId) {
        self.tasks.entry(id).and_modify(|task| task.follow_ups -= 1);
    }

    pub fn on_silence(&mut self, id: TaskId, addr: SocketAddr) {
        self.tasks.entry(id).and_modify(|task| task.lookup.on_silence(addr));
    }

    fn take(
        &mut self,
        now: Tick,
        client: &mut Client,
        host: &impl Host,
        id: TaskId,
        from: Node,
        value: &Value,
    ) {
        let Some(task) = self.tasks.get_mut(&id).filter(|task| task.lookup.key() == value.key) else {
            return;
        };
        task.meet(value.creator.id);
        let (search, via) = (task.search, from.addr.ip());
        match &mut task.goal {
            Goal::Sources { found, firewalled } => {
                let Some(aloc) = value.source().filter(|aloc| aloc.servent != host.servent_id()) else {
                    return;
                };
                let is_new = found.len() < MAX_SOURCES && !found.contains(&(aloc.servent, aloc.addr));
                if !is_new || !(aloc.firewalled || host.may_call(aloc.addr, via)) {
                    return;
                }
                found.push((aloc.servent, aloc.addr));
                self.sources_found += 1;
                let source = Source {
                    servent: aloc.servent,
                    addr: aloc.addr,
                    firewalled: aloc.firewalled,
                    proxies: Vec::new(),
                    size: aloc.size,
                    via,
                };
                if !source.firewalled {
                    self.events.push_back(Event::Found(search, source));
                } else if firewalled.len() < MAX_FIREWALLED && !firewalled.contains(&source.servent) {
                    firewalled.push(source.servent);
                    let lookup = client.start_lookup(now, host, source.servent.into());
                    self.add_task(search, lookup, Goal::Proxies(source));
                }
            }
            Goal::Proxies(source) => {
                let mut proxies = value.proxies_of(source.servent);
                proxies.retain(|proxy| host.may_call(*proxy, via) && !source.proxies.contains(proxy));
                if !proxies.is_empty() {
                    source.proxies.splice(..0, proxies);
                    source.proxies.truncate(MAX_PROXIES);
                    self.events.push_back(Event::Found(search, source.clone()));
                }
            }
        }
    }

    /// Sends the requests that are due, and ends the look-ups that are over.
    pub fn advance(&mut self, now: Tick, client: &mut Client, host: &impl Host) {
        for (&id, task) in &mut self.tasks {
            while let Some(node) = task.lookup.poll_ask(now) {
                client.send(now, host, node.addr, task.question(Vec::new()), Purpose::Search(id));
            }
        }
        let is_over = |task: &Task| task.lookup.is_over(now) && task.follow_ups == 0;
        while let Some((&id, _)) = self.tasks.iter().find(|(_, task)| is_over(task)) {
            let Task { search, goal, .. } = self.tasks.remove(&id).expect("it was just found");
            // Even without proxies, a push to the host itself may get through.
            if let Goal::Proxies(source) = goal
                && source.proxies.is_empty()
            {
                self.events.push_back(Event::Found(search, source));
            }
            if self.tasks.values().all(|task| task.search != search) {
                self.events.push_back(Event::Ended(search));
            }
        }
    }

    /// A look-up that is over waits only for follow-ups, which have deadlines of their own.
    pub fn deadline(&self, now: Tick) -> Tick {
        let running = self.tasks.values().filter(|task| !task.lookup.is_over(now));
        running.map(|task| task.lookup.deadline()).min().unwrap_or(Tick::NEVER)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }
}

impl Task {
    fn question(&self, creators: Vec<Kuid>) -> Body {
        let kind = if matches!(self.goal, Goal::Sources { .. }) { ValueType::ALOC } else { ValueType::ANY };
        Body::FindValue { key: self.lookup.key(), creators, kind }
    }

    /// Notes the creator, and says whether it is one that we have not met.
    fn meet(&mut self, creator: Kuid) -> bool {
        let is_new = !self.creators.contains(&creator);
        self.creators.extend(is_new.then_some(creator));
        is_new
    }
}
