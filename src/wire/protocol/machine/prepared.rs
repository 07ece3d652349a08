//! What pghold remembers of a client's prepared statements and portals.

use std::sync::Arc;

use bytes::Bytes;

use super::names::MemorySize;
use crate::gate::Classified;
use crate::sql::{Syntax, quote_ident};

/// A statement from a Query or a Parse.
pub struct Prepared {
    pub text: Vec<u8>,
    /// The settings under which the server parsed it.
    pub syntax: Syntax,
    pub classified: Arc<Classified>,
    /// The last part of the Parse message: a count, and the declared parameter types.
    pub types: Vec<u8>,
    /// Whether `Prepared::by_name` made it.
    pub by_name: bool,
}

impl Prepared {
    /// Represents a statement or a cursor that SQL created, and whose text pghold does not know, by
    /// the EXECUTE or FETCH that would run it.
    pub fn by_name(command: &str, name: &[u8], syntax: Syntax) -> Self {
        let text = format!("{command} {}", quote_ident(&String::from_utf8_lossy(name))).into();
        Self {
            text,
            syntax,
            classified: Arc::new(Classified::unread()),
            types: Vec::new(),
            by_name: true,
        }
    }

    pub fn declared_types(&self) -> impl Iterator<Item = u32> {
        self.types
            .get(2..)
            .unwrap_or_default()
            .as_chunks()
            .0
            .iter()
            .map(|oid| u32::from_be_bytes(*oid))
    }
}

impl MemorySize for Arc<Prepared> {
    fn memory_size(&self) -> usize {
        self.text.len() + self.types.len()
    }
}

#[derive(Clone)]
pub struct Portal {
    pub statement: Arc<Prepared>,
    pub state: PortalState,
}

#[derive(Clone)]
pub enum PortalState {
    /// It exists on the server, and the fast path allowed its Bind.
    Open,
    /// The client was sent BindComplete, but the server has not been sent this Bind.
    Deferred(Bytes),
    /// It exists on the server, and has already run under a `Permit`.
    Permitted,
}

impl MemorySize for Portal {
    fn memory_size(&self) -> usize {
        self.statement.memory_size()
            + if let PortalState::Deferred(bind) = &self.state { bind.len() } else { 0 }
    }
}
