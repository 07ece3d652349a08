//! Collects the server's replies for an in-process client, within limits on rows and bytes.

use crate::wire::protocol::frame::{self, Frame, Reader, Violation};

const BYTEA_OID: u32 = 17;
const TEXT_OID: u32 = 25;
const MAX_NOTICES: usize = 20;

#[derive(Clone, Copy, Default)]
pub struct ResultLimits {
    pub rows: usize,
    pub bytes: usize,
}

/// Which limit truncated the rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Truncation {
    Rows,
    Bytes,
}

/// An error or a notice.
#[derive(Debug)]
pub struct Diagnostic {
    pub code: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub position: Option<usize>,
    /// Whether pghold wrote it. The SQLSTATE cannot tell, since SQL can raise any code, but a
    /// message from Postgres always names a source file.
    pub is_pgholds: bool,
}

impl Diagnostic {
    pub(super) fn of(frame: Frame<'_>) -> Self {
        let field = |kind| {
            let bytes = frame::field(frame, kind);
            (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into_owned())
        };
        let message = field(b'M');
        Self {
            code: field(b'C').unwrap_or_default(),
            detail: field(b'D'),
            hint: field(b'H'),
            position: field(b'P').and_then(|digits| digits.parse().ok()),
            // The file field comes last, so a truncated frame lacks it too.
            is_pgholds: field(b'F').is_none() && frame.bytes.ends_with(&[0, 0]),
            message: message.unwrap_or_else(|| "the message is too long to show".into()),
        }
    }
}

/// The results of a query. Its rows are those of the last statement that returned any.
#[derive(Default)]
pub struct Results {
    /// Each column's name and type OID.
    pub columns: Vec<(String, u32)>,
    pub rows: Vec<Vec<Option<String>>>,
    pub cut: Option<Truncation>,
    /// The command tag of each statement that completed.
    pub commands: Vec<String>,
    pub rows_affected: u64,
    pub notices: Vec<Diagnostic>,
    pub(super) parameters: Vec<u32>,
    caps: ResultLimits,
    bytes: usize,
    /// Whether the running statement returns rows.
    returning: bool,
}

impl Results {
    pub fn capped(caps: ResultLimits) -> Self {
        Self { caps, ..Self::default() }
    }

    /// Whether a row of this size is kept. Once one row is dropped, so are all that follow.
    pub(super) fn has_room_for(&mut self, bytes: usize) -> bool {
        // The API repeats the column names in each row, so they count towards its size.
        self.bytes += bytes + self.columns.iter().map(|(name, _)| name.len()).sum::<usize>();
        let rows = (self.rows.len() >= self.caps.rows).then_some(Truncation::Rows);
        self.cut =
            self.cut.or(rows).or((self.bytes > self.caps.bytes).then_some(Truncation::Bytes));
        self.cut.is_none()
    }

    pub(super) fn take(&mut self, frame: Frame<'_>) -> Result<(), Violation> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut body = frame.body();
        match frame.tag() {
            b'T' => {
                let columns = body.list(Reader::column)?;
                self.begin(columns.into_iter().map(|(name, oid)| (text(name), oid)).collect());
            }
            // COPY TO STDOUT sends a line at a time, or in its binary format a row.
            b'H' if body.0.first() == Some(&1) => self.begin(vec![("line".into(), BYTEA_OID)]),
            b'H' => self.begin(vec![("line".into(), TEXT_OID)]),
            b'd' if matches!(self.columns[..], [(_, BYTEA_OID)]) => {
                self.rows.push(vec![Some(format!("\\x{}", hex::encode(body.0)))]);
            }
            b'd' => self.rows.push(vec![Some(text(body.0.strip_suffix(b"\n").unwrap_or(body.0)))]),
            b'D' => self.rows.push(body.list(|row| Ok(row.value()?.map(text)))?),
            b'C' => self.complete(text(body.cstr()?)),
            b'N' => {
                let notice = Diagnostic::of(frame);
                if notice.is_pgholds || self.notices.len() < MAX_NOTICES {
                    self.notices.push(notice);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn begin(&mut self, columns: Vec<(String, u32)>) {
        (self.columns, self.rows) = (columns, Vec::new());
        (self.cut, self.bytes, self.returning) = (None, 0, true);
    }

    fn complete(&mut self, tag: String) {
        // CREATE TABLE AS has the tag of a SELECT, and no rows.
        let returned = std::mem::take(&mut self.returning);
        let writes = match tag.split(' ').next() {
            Some("INSERT" | "UPDATE" | "DELETE" | "MERGE") => true,
            Some("SELECT" | "COPY") => !returned,
            _ => false,
        };
        let count = tag.rsplit(' ').next().and_then(|digits| digits.parse::<u64>().ok());
        self.rows_affected += count.filter(|_| writes).unwrap_or(0);
        self.commands.push(tag);
    }
}
