//! Tokens back to text.

use super::{Kind, Tokens, quote_ident, quote_literal};

impl Tokens<'_> {
    /// Text that lexes to the same tokens under any settings. Bit strings lose their value.
    pub fn render(self) -> String {
        let spell = |at| match self.kind(at) {
            Kind::Name => quote_ident(self.value(at)),
            Kind::String => quote_literal(self.value(at)),
            Kind::Bits => "B''".to_owned(),
            _ => self.value(at).to_owned(),
        };
        (0..self.len()).map(spell).collect::<Vec<_>>().join(" ")
    }
}
