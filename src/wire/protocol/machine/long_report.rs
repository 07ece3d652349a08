//! An ErrorResponse or a NoticeResponse that is too long to hold in memory.
//!
//! Postgres quotes values in its messages, so a message can be as long as any value. It is read
//! piece by piece into a copy with each field truncated, and pghold acts on that copy.

use bytes::BytesMut;

use crate::sql::Encoding;
use crate::wire::protocol::frame::{self, HEADER};

/// A frame longer than this is read piece by piece, and a field longer than this is truncated.
pub const LONG: usize = 64 * 1024;
/// Enough of a frame for its severity and SQLSTATE, which Postgres sends first.
pub const HEAD: usize = 256;
/// More field types than the protocol defines.
const MAX_FIELDS: usize = 32;
const CUT: &[u8] = b"... (cut short by pghold)";

pub struct LongReport {
    /// The client is sent the whole frame as it comes.
    pub forwarded: bool,
    tag: u8,
    /// Bytes of the body that have yet to come.
    unread: usize,
    /// Each starts with its type byte. A length over `LONG` marks a field that was truncated.
    fields: Vec<Vec<u8>>,
    within_field: bool,
}

impl LongReport {
    pub fn new(tag: u8, length: usize, forwarded: bool) -> Self {
        Self { forwarded, tag, unread: length - HEADER, fields: Vec::new(), within_field: false }
    }

    pub fn unread(&self) -> usize {
        self.unread
    }

    /// Takes the next bytes of the body.
    pub fn read(&mut self, bytes: &[u8]) {
        self.unread = self.unread.saturating_sub(bytes.len());
        for piece in bytes.split_inclusive(|byte| *byte == 0) {
            let text = piece.strip_suffix(&[0]).unwrap_or(piece);
            if !self.within_field && !text.is_empty() {
                self.fields.truncate(MAX_FIELDS);
                self.fields.push(Vec::new());
            }
            if let Some(field) = self.fields.last_mut() {
                let room = LONG + 1 - field.len();
                field.extend_from_slice(&text[..text.len().min(room)]);
            }
            self.within_field = text.len() == piece.len();
        }
    }

    /// The frame with its long fields truncated.
    pub fn truncated(mut self, encoding: Encoding) -> BytesMut {
        for field in self.fields.iter_mut().filter(|field| field.len() > LONG) {
            field.truncate(whole_characters(field, encoding).max(1));
            field.extend_from_slice(CUT);
        }
        let fields = self.fields.iter().filter_map(|field| field.split_first());
        let mut out = BytesMut::new();
        frame::put_fields(&mut out, self.tag, fields.map(|(kind, value)| (*kind, value)));
        out
    }
}

/// The length of a prefix of `text` that ends on a character boundary.
fn whole_characters(text: &[u8], encoding: Encoding) -> usize {
    if encoding == Encoding::UTF8 {
        return text.iter().rposition(|byte| byte & 0xC0 != 0x80).unwrap_or(0);
    }
    // In GB18030 a digit can be the second of four bytes. Any other ASCII byte ends a character.
    text.iter().rposition(|byte| byte.is_ascii() && !byte.is_ascii_digit()).map_or(0, |at| at + 1)
}
