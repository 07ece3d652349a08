//! Turns tokens back into SQL text.

use super::quote::{quote_ident, quote_literal};
use super::tokens::{Kind, Tokens};

impl Tokens<'_> {
    /// Text that lexes to the same tokens under any settings. Bit strings lose their value.
    pub fn render(self) -> String {
        let text_of = |at| match self.kind(at) {
            Kind::Name => quote_ident(self.value(at)),
            Kind::String => quote_literal(self.value(at)),
            Kind::Bits => "B''".to_owned(),
            _ => self.value(at).to_owned(),
        };
        (0..self.len()).map(text_of).collect::<Vec<_>>().join(" ")
    }
}
