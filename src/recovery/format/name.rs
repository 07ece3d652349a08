//! Schema-qualified names, and names for the copies that are loaded beside a table.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::sql::quote_ident;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Name {
    pub schema: String,
    pub name: String,
}

impl Name {
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote_ident(&self.schema), quote_ident(&self.name))
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}

/// Postgres truncates a longer name.
pub const NAME_BYTES: usize = 63;

/// Appends `suffix` to each name, shortening the name to fit. If two would collide, the later
/// gets a number.
pub fn suffixed(originals: &[Name], suffix: &str) -> HashMap<Name, Name> {
    let mut taken: HashSet<_> = originals.iter().cloned().collect();
    let mut copies = HashMap::new();
    for original in originals {
        let candidates = (1_u64..).map(|number| {
            let end = if number == 1 { suffix.to_owned() } else { format!("{suffix}_{number}") };
            let mut stem = original.name.clone();
            while stem.len() + end.len() > NAME_BYTES && stem.pop().is_some() {}
            Name { schema: original.schema.clone(), name: stem + &end }
        });
        let free = candidates.into_iter().find(|name| !taken.contains(name));
        taken.extend(free.clone());
        copies.extend(free.map(|name| (original.clone(), name)));
    }
    copies
}
