//! Sets of byte ranges to mask, and the masking itself.

use std::borrow::Cow;
use std::ops::Range;

pub const MASK: &str = "[redacted]";

/// Replaces each span with `MASK`. Does not allocate if there are none.
pub fn mask<'a>(text: &'a str, spans: &[Range<usize>]) -> Cow<'a, str> {
    if spans.is_empty() {
        return text.into();
    }
    let (mut out, mut copied) = (String::with_capacity(text.len()), 0);
    for span in spans {
        out.extend([&text[copied..span.start], MASK]);
        copied = span.end;
    }
    (out + &text[copied..]).into()
}

/// Sorts the spans, drops empty ones and joins those that touch.
pub fn merged(mut spans: Vec<Range<usize>>) -> Vec<Range<usize>> {
    spans.retain(|span| !span.is_empty());
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    spans
}

/// The intersection of two lists that `merged` returned.
pub fn common(ours: &[Range<usize>], theirs: &[Range<usize>]) -> Vec<Range<usize>> {
    let overlaps = ours.iter().flat_map(|our| {
        let from = theirs.partition_point(|their| their.end <= our.start);
        let overlapping = theirs[from..].iter().take_while(|their| their.start < our.end);
        overlapping.map(|their| our.start.max(their.start)..our.end.min(their.end))
    });
    overlaps.collect()
}
