//! Resolves the escapes in a string literal, so that its contents can be searched for secrets.

#[derive(Clone, Copy, PartialEq)]
pub enum Quoting {
    Dollar,
    Doubled,
    Backslashes,
    Unicode,
}

/// A string's contents with its escapes resolved, mapped back to the original text.
pub struct Value {
    pub text: String,
    /// For each byte of `text`, and for its end, the offset in the string as written.
    pub offsets: Vec<usize>,
    /// False if the string may hold a numeric escape. Those are not decoded, and could be quotes.
    pub is_exact: bool,
}

impl Value {
    pub fn of(body: &str, quoting: Quoting) -> Self {
        let is_exact = quoting != Quoting::Unicode;
        let mut value = Self { text: String::new(), offsets: Vec::new(), is_exact };
        let mut chars = body.char_indices();
        while let Some((at, mut c)) = chars.next() {
            if c == '\'' && quoting != Quoting::Dollar {
                chars.next();
            } else if c == '\\' && quoting == Quoting::Backslashes {
                let escaped = chars.next().map_or(c, |(_, escaped)| escaped);
                value.is_exact &= !matches!(escaped, '0'..='7' | 'x' | 'u' | 'U');
                c = match escaped {
                    'n' | 'r' => '\n',
                    't' | 'f' => ' ',
                    other => other,
                };
            }
            value.text.push(c);
            value.offsets.resize(value.text.len(), at);
        }
        value.offsets.push(body.len());
        value
    }
}
