//! Names for the tables that are loaded beside the originals. Pure.

use std::collections::{HashMap, HashSet};

use super::manifest::Name;

/// Postgres would cut a longer name short.
pub const NAME_BYTES: usize = 63;

/// Each name with `suffix`, shortened to fit. Where two would then be alike, the later gets a number.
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
