//! Exchanging query-routing tables: our neighbours' coming in, and ours going out.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Handled, Node};
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::{Column, LEAF_TABLE_BITS};
use crate::wire::qrp::{Progress, Receiver, Table};
use crate::wire::{ByeCode, Frame};

/// The slots that one link may reset or patch: eight of the largest tables at once, and then one
/// of the usual size twice a second.
const SLOTS: Allowance = Allowance { per_second: 131_072.0, burst: 16_777_216.0 };
/// Even the smallest table costs this much to take into the index.
const LEAST_COST: usize = 1 << LEAF_TABLE_BITS;
/// Our updates go out promptly at first, and are then paced.
const UPDATES: Allowance = Allowance { per_second: 0.1, burst: 8.0 };
const UPDATE_GAP: Duration = Duration::from_millis(500);

/// One link's part in query routing.
#[derive(Debug, Default)]
pub(super) struct LinkTables {
    /// Its table as of its last complete patch.
    pub current: Option<Arc<Table>>,
    /// `None` if we have no use for its table.
    receiver: Option<Receiver>,
    column: Option<Column>,
    work: Bucket,
    takes_ours: bool,
}

impl LinkTables {
    pub fn agree(&mut self, we_take_its: bool, takes_ours: bool) {
        (self.receiver, self.takes_ours) = (we_take_its.then(Receiver::default), takes_ours);
    }
}

/// The table that all this worker's links have been sent.
#[derive(Debug, Default)]
pub(super) struct Tables {
    sent: Option<Table>,
    version: u64,
    updated_at: Option<Tick>,
    updates: Bucket,
    leaves_changed: bool,
}

impl Node {
    pub(super) fn on_qrp(&mut self, from: LinkId, frame: Frame<'_>) -> Handled {
        let link = self.links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let receiver = link.tables.receiver.as_mut().ok_or(DropReason::Unexpected)?;
        let table = match receiver.apply(frame.payload()) {
            Ok(Progress::Partial) => return Ok(()),
            Ok(Progress::Reset | Progress::Complete) => receiver.table().expect("just set").clone(),
            Err(malformed) => {
                self.say_bye(from, ByeCode::BAD_QRP, &malformed.to_string());
                return Err(DropReason::Malformed);
            }
        };
        if !link.tables.work.try_spend(self.cx.now, SLOTS, table.slot_count().max(LEAST_COST) as f64) {
            self.say_bye(from, ByeCode::BAD_QRP, "Too many QRP updates");
            return Err(DropReason::RateLimited);
        }

        link.tables.current = Some(table.clone());
        if link.role == Role::Leaf {
            link.tables.column.into_iter().for_each(|old| self.leaves.remove(old));
            link.tables.column = Some(self.leaves.insert(from, table));
            self.tables.leaves_changed = true;
        } else if let Some(neighbour) = self.shared.overlay.lock().roster.get_mut(from) {
            neighbour.table = Some(table);
        }
        Ok(())
    }

    pub(super) fn forget_table(&mut self, id: LinkId) {
        if let Some(column) = self.links.get_mut(id).and_then(|link| link.tables.column.take()) {
            self.leaves.remove(column);
            self.tables.leaves_changed = true;
        }
    }

    /// Gives a new link the table that the others have, so that one patch serves them all.
    pub(super) fn send_whole_table(&mut self, id: LinkId) {
        if !self.takes_our_table(id) {
            return;
        }
        let alone = !self.peers.iter().any(|&other| other != id && self.takes_our_table(other));
        let table = self.tables.sent.take().filter(|_| !alone).unwrap_or_else(|| self.merged_table());
        let mut messages = Vec::new();
        table.write_update(None, &mut messages, || self.new_guid());
        self.tables.sent = Some(table);
        self.send_control(id, &messages);
    }

    /// Tells the other workers of our leaves, and patches our neighbours.
    pub(super) fn update_tables(&mut self) {
        let now = self.cx.now;
        if std::mem::take(&mut self.tables.leaves_changed) {
            let union = self.leaves.union();
            self.shared.change_content(|content| content.leaves[self.worker] = Some(union));
        }
        if self.shared.content_version.load(Ordering::Acquire) == self.tables.version {
            return;
        }
        if !self.peers.iter().any(|&id| self.takes_our_table(id)) {
            self.tables.sent = None;
            return;
        }
        if self.tables.updated_at.is_some_and(|at| now - at < UPDATE_GAP)
            || self.tables.updates.left(now, UPDATES) < 1.0
        {
            return;
        }
        let table = self.merged_table();
        if let Some(previous) = self.tables.sent.take().filter(|previous| *previous != table) {
            let mut messages = Vec::new();
            table.write_update(Some(&previous), &mut messages, || self.new_guid());
            self.for_each_peer(|node, id| {
                if node.takes_our_table(id) {
                    node.send_control(id, &messages);
                }
            });
            self.tables.updates.spend(1.0);
            self.tables.updated_at = Some(now);
        }
        self.tables.sent = Some(table);
    }

    fn takes_our_table(&self, id: LinkId) -> bool {
        self.links.get(id).is_some_and(|link| link.tables.takes_ours)
    }

    /// Our files and all our leaves' files.
    fn merged_table(&mut self) -> Table {
        self.tables.version = self.shared.content_version.load(Ordering::Acquire);
        let content = self.shared.content.lock();
        if !self.shared.config.is_ultrapeer() {
            return content.catalog.table().clone();
        }
        let mut merged = Table::new(LEAF_TABLE_BITS);
        content
            .leaves
            .iter()
            .flatten()
            .chain([content.catalog.table()])
            .for_each(|table| merged.merge(table));
        merged
    }
}
