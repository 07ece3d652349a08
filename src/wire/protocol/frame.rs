//! Frames after login: a type byte, a length, a body.
//! <https://www.postgresql.org/docs/current/protocol-message-formats.html>
//!
//! Nothing here reserves memory for a length that a peer has only declared.

use bytes::{BufMut, Bytes, BytesMut};

use crate::upstream::Parameter;

pub const HEADER: usize = 5;

/// Limits on the messages that one connection may send, and on the memory that is kept for it.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// The largest Query or Parse.
    pub statement_bytes: usize,
    /// The largest Bind, FunctionCall or CopyData.
    pub data_bytes: usize,
    pub prepared_statements: usize,
    /// Applies once to the connection's prepared statements, and once to its portals.
    pub prepared_bytes: usize,
}

impl Sizes {
    /// The largest sizes that Postgres itself accepts.
    pub const LARGEST: Self = Self {
        statement_bytes: 1 << 30,
        data_bytes: 1 << 30,
        prepared_statements: usize::MAX,
        prepared_bytes: usize::MAX,
    };
}

/// Postgres's own limit for every other message.
const MAX_SMALL: usize = 10_000;

/// A peer broke the protocol or a limit. The connection ends with this error.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Violation {
    pub code: &'static str,
    pub message: String,
}

impl Violation {
    pub fn protocol(message: impl Into<String>) -> Self {
        Self { code: "08P01", message: message.into() }
    }

    pub fn limit(message: impl Into<String>) -> Self {
        Self { code: "54000", message: message.into() }
    }

    fn malformed() -> Self {
        Self::protocol("invalid message format")
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Header and body.
    pub bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn tag(self) -> u8 {
        self.bytes.first().copied().unwrap_or(0)
    }

    pub fn body(self) -> Reader<'a> {
        Reader(self.bytes.get(HEADER..).unwrap_or_default())
    }
}

/// The type and the whole length of the frame that starts `buffer`.
pub fn header(buffer: &[u8]) -> Result<Option<(u8, usize)>, Violation> {
    let Some(&[tag, a, b, c, d]) = buffer.first_chunk::<HEADER>() else { return Ok(None) };
    match usize::try_from(i32::from_be_bytes([a, b, c, d])) {
        Ok(length @ 4..) => Ok(Some((tag, length + 1))),
        _ => Err(Violation::protocol("invalid message length")),
    }
}

/// How many bytes of the first frame in `buffer` have yet to arrive.
pub fn missing(buffer: &[u8]) -> usize {
    header(buffer).ok().flatten().map_or(0, |(_, length)| length.saturating_sub(buffer.len()))
}

/// The client's next frame, or `None` until all of it has arrived.
pub fn from_client<'a>(buffer: &'a [u8], sizes: &Sizes) -> Result<Option<Frame<'a>>, Violation> {
    let Some((tag, length)) = header(buffer)? else { return Ok(None) };
    let (limit, kind, setting) = match tag {
        b'Q' | b'P' => (sizes.statement_bytes, "statement", "--max-statement-bytes"),
        b'B' | b'F' | b'd' => (sizes.data_bytes, "message of values", "--max-data-bytes"),
        b'D' | b'E' | b'C' | b'S' | b'H' | b'X' | b'c' | b'f' => {
            (MAX_SMALL, "protocol message", "as in Postgres")
        }
        _ => return Err(Violation::protocol(format!("invalid frontend message type {tag}"))),
    };
    if length > limit {
        return Err(Violation::limit(format!(
            "a {kind} of {length} bytes is over pghold's limit of {limit} ({setting})"
        )));
    }
    Ok(buffer.get(..length).map(|bytes| Frame { bytes }))
}

/// The unread part of a body.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Violation> {
        let (taken, rest) = self.0.split_at_checked(count).ok_or_else(Violation::malformed)?;
        self.0 = rest;
        Ok(taken)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Violation> {
        self.bytes(N)?.try_into().map_err(|_| Violation::malformed())
    }

    pub fn u8(&mut self) -> Result<u8, Violation> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Violation> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Violation> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn cstr(&mut self) -> Result<&'a [u8], Violation> {
        let text = self.bytes(memchr::memchr(0, self.0).ok_or_else(Violation::malformed)?)?;
        self.bytes(1)?;
        Ok(text)
    }

    /// A length-prefixed value; `None` for NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>, Violation> {
        match self.u32()? {
            u32::MAX => Ok(None),
            length => self.bytes(length as usize).map(Some),
        }
    }

    /// One field of a RowDescription: its name and its type.
    pub fn column(&mut self) -> Result<(&'a [u8], u32), Violation> {
        let (name, _source, type_oid) = (self.cstr()?, self.bytes(6)?, self.u32()?);
        self.bytes(8).map(|_| (name, type_oid))
    }

    /// A 16-bit count, followed by that many items.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Violation>,
    ) -> Result<Vec<T>, Violation> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    /// The formats and values of a Bind or a FunctionCall, as slices of `frame`.
    pub fn parameters(
        &mut self,
        frame: &Bytes,
        types: &[u32],
    ) -> Result<Vec<Parameter>, Violation> {
        let formats = self.list(Self::u16)?;
        let parameter = |(index, value): (usize, Option<&[u8]>)| Parameter {
            type_oid: types.get(index).copied().unwrap_or(0),
            binary: format_of(&formats, index) != 0,
            value: value.map(|value| frame.slice_ref(value)),
        };
        Ok(self.list(Self::value)?.into_iter().enumerate().map(parameter).collect())
    }
}

/// The format of one value. An empty list means text, and a single code applies to every value.
pub fn format_of(formats: &[u16], index: usize) -> u16 {
    match formats {
        [all] => *all,
        each => each.get(index).copied().unwrap_or(0),
    }
}

/// Appends a frame whose body is these parts.
pub fn put(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    let length = 4 + parts.iter().map(|part| part.len()).sum::<usize>();
    out.put_u8(tag);
    out.put_u32(u32::try_from(length).unwrap_or(u32::MAX));
    parts.iter().for_each(|part| out.put_slice(part));
}

/// The fields of an ErrorResponse or a NoticeResponse.
pub fn fields(frame: Frame<'_>) -> impl Iterator<Item = (u8, &[u8])> {
    let mut body = frame.body();
    std::iter::from_fn(move || Some((body.u8().ok().filter(|kind| *kind != 0)?, body.cstr().ok()?)))
}

pub fn field(frame: Frame<'_>, wanted: u8) -> &[u8] {
    fields(frame).find(|(kind, _)| *kind == wanted).map_or(&[], |(_, value)| value)
}

pub fn put_fields<'a>(
    out: &mut BytesMut,
    tag: u8,
    fields: impl IntoIterator<Item = (u8, &'a [u8])>,
) {
    let mut body = Vec::new();
    for (kind, value) in fields {
        body.push(kind);
        body.extend(value.iter().filter(|byte| **byte != 0));
        body.push(0);
    }
    put(out, tag, &[&body, &[0]]);
}
