//! The names in a statement that could lead to user-defined code.

/// How a name is used, which determines what kinds of object it can refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Read,
    /// A relation whose rows are written, or planned to be.
    Written,
    /// A function, or a type: `checked(1)` is a cast.
    Call,
    Operator,
    Type,
    /// `row.f`: a column, or else a function of the row.
    Field,
    /// `(value).f`: a field, or else any function of one argument.
    Selector,
    /// Any other name. Most are columns, but one may be a type.
    Word,
    /// A word within a string that may be run as SQL.
    Spelled,
}

impl Usage {
    const ALL: [Self; 9] = {
        use Usage::*;
        [Read, Written, Call, Operator, Type, Field, Selector, Word, Spelled]
    };

    /// Whether the name must refer to an object. If so, one missing from the catalog cache is new.
    pub fn names_object(self) -> bool {
        matches!(self, Self::Read | Self::Written | Self::Call | Self::Operator | Self::Type)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Mention<'a> {
    pub usage: Usage,
    pub schema: Option<&'a str>,
    pub name: &'a str,
    /// It is in a definition, which is parsed now and run later.
    pub stored: bool,
}

/// A list of mentions, packed into one string because every cached shape keeps one. Each is a
/// letter for the usage (upper case if stored), the schema, a zero byte, the name and a zero byte.
#[derive(Clone, Debug, Default)]
pub struct Mentions(String);

impl Mentions {
    /// Treats every word of `text` as a possible name.
    pub fn spelled(text: &str) -> Self {
        let mut mentions = Self::default();
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '$');
        for word in words.filter(|word| !word.is_empty()) {
            for name in [word, &word.to_ascii_lowercase()] {
                mentions.push(Mention { usage: Usage::Spelled, schema: None, name, stored: false });
            }
        }
        mentions
    }

    /// True for statements that cannot run code, whatever the catalog holds: BEGIN, SET, SHOW,
    /// LOCK.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, Mention { usage, schema, name, stored }: Mention) {
        self.0.push(char::from(if stored { b'A' } else { b'a' } + usage as u8));
        self.0.extend([schema.unwrap_or(""), "\0", name, "\0"]);
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.0.push_str(&other.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = Mention<'_>> {
        let mut parts = self.0.split('\0');
        std::iter::from_fn(move || {
            let (head, name) = (parts.next()?, parts.next()?);
            let letter = *head.as_bytes().first()?;
            Some(Mention {
                usage: *Usage::ALL
                    .get(usize::from(letter.to_ascii_lowercase().checked_sub(b'a')?))?,
                schema: head.get(1..).filter(|schema| !schema.is_empty()),
                name,
                stored: letter.is_ascii_uppercase(),
            })
        })
    }
}
