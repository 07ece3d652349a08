//! The errors and notices that pghold writes itself.

use bytes::BytesMut;

use super::frame;
use crate::gate::Refusal;
use crate::sql::Encoding;
use crate::store::ApprovalId;

#[derive(Debug)]
pub struct Report {
    severity: &'static str,
    code: String,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl Report {
    pub fn error(code: &str, message: impl Into<String>) -> Self {
        Self {
            severity: "ERROR",
            code: code.into(),
            message: message.into(),
            detail: None,
            hint: None,
        }
    }

    /// An error that ends the connection.
    pub fn fatal(code: &str, message: impl Into<String>) -> Self {
        Self::error(code, message).with_severity("FATAL")
    }

    pub fn shutdown() -> Self {
        Self::fatal("57P01", "terminating connection because pghold is shutting down").with_hint(
            "Connect again. What had not committed is rolled back. A pending request still stands.",
        )
    }

    pub fn refusal(refusal: &Refusal) -> Self {
        Self {
            detail: serde_json::to_string(refusal).ok(),
            ..Self::error(refusal.status.sqlstate(), refusal.headline()).with_hint(&refusal.hint)
        }
    }

    /// The notice that an operator edited the statement, and `sql` runs instead.
    pub fn edit(approval: &ApprovalId, sql: &str) -> Self {
        let message =
            format!("modified: an operator edited the statement; this runs instead: {sql}");
        let detail =
            serde_json::json!({"status": "modified", "approval_id": approval, "modified_sql": sql});
        Self { detail: Some(detail.to_string()), ..Self::error("00000", message) }
            .with_hint("Tell the user what ran. Do not send the original again.")
            .with_severity("NOTICE")
    }

    pub fn with_severity(self, severity: &'static str) -> Self {
        Self { severity, ..self }
    }

    pub fn with_hint(self, hint: &str) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn write(&self, out: &mut BytesMut, encoding: Encoding) {
        let texts = [
            (b'S', Some(self.severity)),
            (b'V', Some(self.severity)),
            (b'C', Some(&self.code)),
            (b'M', Some(&self.message)),
            (b'D', self.detail.as_deref()),
            (b'H', self.hint.as_deref()),
        ];
        let encoded: Vec<_> = texts
            .into_iter()
            .filter_map(|(kind, text)| Some((kind, encode(text?, encoding))))
            .collect();
        let tag = if matches!(self.severity, "NOTICE" | "WARNING") { b'N' } else { b'E' };
        frame::put_fields(out, tag, encoded.iter().map(|(kind, text)| (*kind, text.as_slice())));
    }
}

/// If the client's encoding cannot represent the text, non-ASCII characters become JSON escapes,
/// which keeps the JSON in DETAIL valid.
fn encode(text: &str, encoding: Encoding) -> Vec<u8> {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => vec![byte],
        _ => format!("\\u{unit:04x}").into_bytes(),
    };
    encoding.encode(text).map_or_else(|| text.encode_utf16().flat_map(escape).collect(), Into::into)
}
