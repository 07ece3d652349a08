//! The hash chain over a workspace's events. Pure: a back end stores the links and reads them back.
//!
//! Events are numbered from 1. The hash of each is the SHA-256 of the one
//! before, its number, its columns and its payload. To add one, a back end
//! locks the workspace's head, takes [`Head::next`], and stores the event and
//! the new head in one transaction.
//!
//! Retention removes only the start of a chain, and only links that it has
//! checked. It then adds a [`PRUNED`] event that names the last one removed, so
//! the chain itself says where it may start.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use ring::digest::{Context, SHA256};

use super::entry::Entry;
use super::error::StoreError;
use super::pack::{Pack, PackKey, PackSpan};
use super::time::nanos;

/// The event that retention leaves.
pub(super) const PRUNED: &str = "audit.pruned";

/// The most rows of a kind that retention deletes at once, since decisions wait meanwhile.
pub(super) const PRUNE_ROWS: u32 = 5000;

/// An event's number and hash. The hash covers the event and all before it. Written `number:hash`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub number: i64,
    pub(super) hash: [u8; 32],
}

impl Head {
    /// The head once `pack` is added. Stored hashes depend on every byte of this.
    pub(super) fn next(&self, Pack { key, span, payload }: &Pack) -> Self {
        let PackKey { class, workspace, agent_id, event, status, operation, approval_id } = key;
        let PackSpan { first_at, last_at, count } = *span;
        let number = self.number.saturating_add(1);
        let mut digest = Context::new(&SHA256);
        digest.update(&self.hash);
        for integer in [number, *class as i64, first_at, last_at, count.into()] {
            digest.update(&integer.to_le_bytes());
        }
        let texts = [workspace, agent_id, event, status, operation, approval_id];
        for bytes in texts.iter().map(|text| text.as_bytes()).chain([&payload[..]]) {
            digest.update(&(bytes.len() as u64).to_le_bytes());
            digest.update(bytes);
        }
        let mut hash = [0; 32];
        hash.copy_from_slice(digest.finish().as_ref());
        Self { number, hash }
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.number, hex::encode(self.hash))
    }
}

impl FromStr for Head {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.trim().split_once(':').and_then(|(number, digits)| {
            let mut hash = [0; 32];
            hex::decode_to_slice(digits, &mut hash).ok()?;
            Some(Self { number: number.parse().ok().filter(|number| *number >= 0)?, hash })
        });
        parsed.ok_or("expected a number, a colon and 64 hex digits, as verification gives them")
    }
}

/// An event as it is stored.
pub(super) struct Link {
    /// The row's ID, which orders the entries of one instant.
    pub id: i64,
    pub head: Head,
    pub pack: Pack,
}

#[derive(Debug)]
pub struct Verification {
    /// The last link that verified.
    pub head: Head,
    /// The last link that retention removed; number 0 if it removed none.
    pub start: Head,
    /// When retention last removed any.
    pub pruned_at: Option<Timestamp>,
    /// `None` if the chain is intact.
    pub problem: Option<String>,
}

/// Verifies a chain one link at a time, in constant memory.
pub(super) struct ChainVerifier {
    found: Verification,
    last_id: i64,
    noted: Option<Head>,
}

impl ChainVerifier {
    /// `pruned` is the chain's last [`PRUNED`] event. `noted` is a head that it must contain.
    pub fn new(pruned: Option<&Entry<'_>>, noted: Option<Head>) -> Self {
        let start = pruned.and_then(|entry| entry.note.rsplit(' ').next()?.parse().ok());
        let (start, pruned_at) = (start.unwrap_or_default(), pruned.map(|entry| entry.at));
        let found = Verification { head: start, start, pruned_at, problem: None };
        Self { found, last_id: i64::MIN, noted }
    }

    /// Checks the next link, by ascending number. `None` is a row that cannot be read as a
    /// link. Returns whether the chain is intact so far.
    pub fn step(&mut self, link: Option<&Link>) -> bool {
        let expected = self.found.head.number.saturating_add(1);
        let problem = match link {
            _ if self.contradicts_noted() => return false,
            Some(Link { head, .. }) if head.number > expected => {
                format!("event {expected} is missing; the next is {}", head.number)
            }
            Some(Link { head, .. }) if head.number < expected => {
                format!("a row numbered {} has been inserted", head.number)
            }
            Some(link) if link.head == self.found.head.next(&link.pack) => {
                if link.id > self.last_id {
                    (self.found.head, self.last_id) = (link.head, link.id);
                    return true;
                }
                format!("event {expected} is stored before the one that it follows")
            }
            _ => format!("event {expected} has been changed or moved"),
        };
        self.found.problem = Some(problem);
        false
    }

    fn contradicts_noted(&self) -> bool {
        let head = self.found.head;
        self.noted.is_some_and(|noted| noted.number == head.number && noted != head)
    }

    /// `stored` is the head that the back end keeps; `unchained` counts its events with no link.
    pub fn finish(self, stored: Head, unchained: i64) -> Verification {
        let Verification { head, start, .. } = self.found;
        let (last, noted) = (head.number, self.noted.unwrap_or(head).number);
        let problem = if self.contradicts_noted() {
            Some(format!("event {last} is not the one noted: the chain has been rewritten"))
        } else if stored.number > last {
            Some(format!("the chain ends at event {last}, and should reach {}", stored.number))
        } else if stored != head {
            Some(format!("the chain ends at event {last}, which is not its recorded head"))
        } else if unchained > 0 {
            Some(format!("events have been inserted outside the chain: {unchained}"))
        } else if noted > last {
            Some(format!("the chain ends at event {last}, before the noted event {noted}"))
        } else if (1..start.number).contains(&noted) {
            Some(format!(
                "the noted event {noted} cannot be checked: retention removed the events up to {}",
                start.number
            ))
        } else {
            None
        };
        Verification { problem: self.found.problem.or(problem), ..self.found }
    }

    /// Returns the last link from before `cutoff` that retention may remove now, and the event
    /// to add once it has. If a link is broken, nothing is removed, so that the evidence stays.
    pub fn prune(
        mut self,
        links: impl Iterator<Item = Result<Option<Link>, StoreError>>,
        workspace: &str,
        cutoff: Timestamp,
        now: Timestamp,
    ) -> Result<Option<(Head, Pack)>, StoreError> {
        let mut last = None;
        for (count, link) in links.enumerate() {
            let link = link?;
            if !self.step(link.as_ref()) {
                tracing::error!(
                    workspace,
                    "the audit's chain is broken; run `pghold audit verify`"
                );
                return Ok(None);
            }
            match link.filter(|link| link.pack.span.last_at < nanos(cutoff)) {
                Some(link) if count < PRUNE_ROWS as usize => last = Some(link.head),
                _ => break,
            }
        }
        let Some(head) = last else { return Ok(None) };
        let event = Pack::single(&Entry {
            at: now,
            workspace: workspace.into(),
            event: PRUNED.into(),
            status: "pruned".into(),
            note: format!("retention removed events from before {cutoff:.0}, up to {head}").into(),
            ..Entry::default()
        })?;
        Ok(Some((head, event)))
    }
}
