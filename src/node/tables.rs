//! Exchanging query-routing tables: our neighbours' coming in, and ours going out.

use std::sync::Arc;
use std::time::Duration;

use super::links::{Handled, Links};
use super::shared::Shared;
use crate::base::bucket::{Allowance, Bucket};
use crate::base::link_id::LinkId;
use crate::base::tick::Tick;
use crate::flow::DropReason;
use crate::overlay::Role;
use crate::route::{LEAF_TABLE_BITS, Leaves};
use crate::wire::qrp::{Progress, Table};
use crate::wire::{ByeCode, Frame};

/// The slots that one link may reset or patch: eight of the largest tables at once, and then one
/// of the usual size twice a second.
const SLOTS: Allowance = Allowance { per_second: 131_072.0, burst: 16_777_216.0 };
/// Even the smallest table costs this much to take into the index.
const LEAST_COST: usize = 1 << LEAF_TABLE_BITS;
/// Our updates go out promptly at first, and are then paced.
const UPDATES: Allowance = Allowance { per_second: 0.1, burst: 8.0 };
const UPDATE_GAP: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Tables {
    shared: Arc<Shared>,
    /// The tables of this worker's leaves.
    leaves: Leaves,
    leaves_changed: bool,
    /// The table that all this worker's links have been sent, and the content's version in it.
    sent: Option<Table>,
    version: u64,
    updated_at: Option<Tick>,
    updates: Bucket,
}

impl Tables {
    pub fn new(shared: &Arc<Shared>, worker: usize) -> Tables {
        Tables {
            shared: shared.clone(),
            leaves: Leaves::new(&shared.leaf_index, worker),
            leaves_changed: false,
            sent: None,
            version: 0,
            updated_at: None,
            updates: Bucket::default(),
        }
    }

    pub fn leaves(&self) -> &Leaves {
        &self.leaves
    }

    pub fn on_qrp(&mut self, links: &mut Links, from: LinkId, frame: Frame<'_>) -> Handled {
        let now = links.now();
        let link = links.get_mut(from).ok_or(DropReason::LinkGone)?;
        let receiver = link.tables.receiver.as_mut().ok_or(DropReason::Unexpected)?;
        let table = match receiver.apply(frame.payload()) {
            Ok(Progress::Partial) => return Ok(()),
            Ok(Progress::Reset | Progress::Complete) => receiver.table().expect("just set").clone(),
            Err(malformed) => {
                links.say_bye(from, ByeCode::BAD_QRP, &malformed.to_string());
                return Err(DropReason::Malformed);
            }
        };
        if !link.rations.table_slots.try_spend(now, SLOTS, table.slot_count().max(LEAST_COST) as f64) {
            links.say_bye(from, ByeCode::BAD_QRP, "Too many QRP updates");
            return Err(DropReason::RateLimited);
        }

        link.tables.current = Some(table.clone());
        if link.role == Role::Leaf {
            link.tables.column = Some(self.leaves.set(link.tables.column, from, table));
            self.leaves_changed = true;
            self.note_features(links, from);
        } else if let Some(neighbour) = self.shared.overlay.lock().roster.get_mut(from) {
            neighbour.table = Some(table);
        }
        Ok(())
    }

    /// A leaf's features and its table may come in either order.
    pub fn note_features(&mut self, links: &Links, id: LinkId) {
        if let Some(link) = links.get(id)
            && let Some(column) = link.tables.column
        {
            self.leaves.set_whats_new(column, link.vendor.knows_whats_new);
        }
    }

    pub fn forget(&mut self, links: &mut Links, id: LinkId) {
        if let Some(column) = links.get_mut(id).and_then(|link| link.tables.column.take()) {
            self.leaves.remove(column);
            self.leaves_changed = true;
        }
    }

    /// Gives a new link the table that the others have, so that one patch serves them all.
    pub fn send_whole(&mut self, links: &mut Links, id: LinkId) {
        if !takes_our_table(links, id) {
            return;
        }
        let alone = !links.peers().any(|other| other.id != id && other.tables.takes_ours);
        let table = self.sent.take().filter(|_| !alone).unwrap_or_else(|| self.merged_table());
        let mut messages = Vec::new();
        table.write_update(None, &mut messages, || links.new_guid());
        self.sent = Some(table);
        links.send_control(id, &messages);
    }

    /// Tells the other workers of our leaves, and patches our neighbours.
    pub fn update(&mut self, links: &mut Links) {
        let now = links.now();
        if std::mem::take(&mut self.leaves_changed) {
            let union = self.leaves.union();
            self.shared.change_content(|content| content.leaves[links.worker()] = Some(union));
        }
        if self.shared.content_version() == self.version {
            return;
        }
        if !links.peers().any(|peer| peer.tables.takes_ours) {
            self.sent = None;
            return;
        }
        if self.updated_at.is_some_and(|at| now - at < UPDATE_GAP) || self.updates.left(now, UPDATES) < 1.0 {
            return;
        }
        let table = self.merged_table();
        if let Some(previous) = self.sent.take().filter(|previous| *previous != table) {
            let mut messages = Vec::new();
            table.write_update(Some(&previous), &mut messages, || links.new_guid());
            links.for_each_peer(|links, id| {
                if takes_our_table(links, id) {
                    links.send_control(id, &messages);
                }
            });
            self.updates.spend(1.0);
            self.updated_at = Some(now);
        }
        self.sent = Some(table);
    }

    /// Our files and all our leaves' files.
    fn merged_table(&mut self) -> Table {
        self.version = self.shared.content_version();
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

fn takes_our_table(links: &Links, id: LinkId) -> bool {
    links.get(id).is_some_and(|link| link.tables.takes_ours)
}
