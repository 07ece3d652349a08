//! Measures and truncates text in UTF-16 units, which is how Telegram counts.

pub fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Truncates `text` to `room` units, ending in an ellipsis if anything was removed.
pub fn fit(text: &str, room: usize) -> String {
    if length(text) <= room {
        return text.into();
    }
    let mut used = 0;
    let fits = |c: &char| {
        used += c.len_utf16();
        used < room
    };
    text.chars().take_while(fits).chain(['…']).collect()
}
