//! Builds a page of entries, or a batch of an export, from packs whose times overlap.
//!
//! Only the packs that overlap the page are unpacked. Earlier pages are skipped by their counts.

use std::collections::BTreeMap;
use std::ops::Range;

use super::entry::{Entry, Filter};
use super::error::StoreError;
use super::pack::PackSpan;
use super::time::nanos;

/// A batch ends with the pack that takes its size, text included, past this.
const BATCH_BYTES: usize = 1 << 20;

/// A stored pack without its payload.
pub(super) struct PackHeader {
    pub id: i64,
    pub span: PackSpan,
}

/// The time range of a filter.
pub(super) fn period(filter: &Filter) -> Range<i64> {
    filter.from.map_or(i64::MIN, nanos)..filter.to.map_or(i64::MAX, nanos)
}

/// `headers` are the matching packs, by descending last time and then descending ID.
pub(super) fn cut(
    filter: &Filter,
    mut headers: impl Iterator<Item = Result<PackHeader, StoreError>>,
    mut unpack: impl FnMut(i64) -> Result<Vec<Entry<'static>>, StoreError>,
) -> Result<Vec<Entry<'static>>, StoreError> {
    let period = period(filter);
    let mut skip = filter.offset;
    let mut next = headers.next().transpose()?;

    // The packs in `passed` hold at most `skip` entries. So one that is wholly
    // newer than every pack to come lies wholly before the page.
    let mut passed: Vec<PackHeader> = Vec::new();
    let mut passed_entries = 0;
    while let Some(header) =
        next.take_if(|header| passed_entries + u64::from(header.span.count) <= skip)
    {
        passed.retain(|PackHeader { span, .. }| {
            let counts_whole = period.contains(&span.first_at) && period.contains(&span.last_at);
            let before_page = counts_whole && span.first_at > header.span.last_at;
            if before_page {
                skip -= u64::from(span.count);
                passed_entries -= u64::from(span.count);
            }
            !before_page
        });
        passed_entries += u64::from(header.span.count);
        passed.push(header);
        next = headers.next().transpose()?;
    }

    let mut merged = BTreeMap::new();
    let mut merge = |merged: &mut BTreeMap<_, _>, id| {
        let entries = unpack(id)?.into_iter().enumerate();
        let keyed = entries.map(|(position, entry)| ((nanos(entry.at), id, position), entry));
        merged.extend(keyed.filter(|((at, ..), _)| period.contains(at)));
        Ok::<_, StoreError>(())
    };
    for header in passed {
        merge(&mut merged, header.id)?;
    }

    let mut page = Vec::new();
    while page.len() < filter.limit {
        let newest = merged.last_key_value().map(|(&(at, id, _), _)| (at, id));
        if let Some(header) = next.take_if(|header| Some((header.span.last_at, header.id)) > newest)
        {
            merge(&mut merged, header.id)?;
            next = headers.next().transpose()?;
            continue;
        }
        match merged.pop_last() {
            Some(_) if skip > 0 => skip -= 1,
            Some((_, entry)) => page.push(entry),
            None => break,
        }
    }
    Ok(page)
}

/// How far an export has come. It goes by packs, which never change once stored.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    /// The position of the last pack returned.
    pub(super) last_at: i64,
    pub(super) id: i64,
    /// Packs with a higher ID were stored after the export began.
    pub(super) newest_id: i64,
}

impl Cursor {
    pub(super) fn up_to(newest_id: i64) -> Self {
        Self { last_at: i64::MIN, id: i64::MIN, newest_id }
    }
}

/// `headers` are the matching packs after `cursor`, by ascending last time and then ID.
pub(super) fn batch(
    filter: &Filter,
    mut cursor: Cursor,
    headers: impl Iterator<Item = Result<PackHeader, StoreError>>,
    mut unpack: impl FnMut(i64) -> Result<Vec<Entry<'static>>, StoreError>,
) -> Result<(Vec<Entry<'static>>, Option<Cursor>), StoreError> {
    let period = period(filter);
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for header in headers {
        let PackHeader { id, span } = header?;
        for entry in unpack(id)?.into_iter().filter(|entry| period.contains(&nanos(entry.at))) {
            bytes +=
                size_of::<Entry<'_>>() + entry.sql.len() + entry.error.len() + entry.note.len();
            entries.push(entry);
        }
        (cursor.last_at, cursor.id) = (span.last_at, id);
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    entries.sort_by_key(|entry| entry.at);
    Ok((entries, (bytes >= BATCH_BYTES).then_some(cursor)))
}
