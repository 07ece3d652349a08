//! Parsers for flag values: sizes, durations and storage URLs.

use std::time::Duration;

/// A mistyped URL must not become a folder's name.
pub fn is_url(place: &str) -> bool {
    place.contains("://") || place.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("s3:"))
}

pub fn size(text: &str) -> Result<u64, &'static str> {
    let decimal = [("kb", 1000), ("mb", 1_000_000), ("gb", 1_000_000_000), ("tb", 10_u64.pow(12))];
    let binary = [("kib", 1 << 10), ("mib", 1 << 20), ("gib", 1 << 30), ("tib", 1 << 40)];
    quantity(text, &[&[("", 1), ("b", 1)][..], &decimal, &binary].concat())
        .ok_or("expected a whole number above zero, of bytes or with a unit: 500MB, 2GiB")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let units = [
        ("ms", 1),
        ("s", 1000),
        ("m", 60_000),
        ("min", 60_000),
        ("h", 3_600_000),
        ("d", 86_400_000),
    ];
    let milliseconds = quantity(text, &units);
    milliseconds
        .map(Duration::from_millis)
        .ok_or("expected a whole number above zero and a unit: 500ms, 5s, 10m, 12h, 7d")
}

pub fn lock_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = duration(text)?;
    i32::try_from(timeout.as_millis()).map(|_| timeout).map_err(|_| "Postgres waits 24d at most")
}

fn quantity(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*factor).filter(|value| *value > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_are_whole_positive_and_in_range() {
        assert_eq!(["1234", "5 MB", "2gib"].map(size), [Ok(1234), Ok(5_000_000), Ok(1 << 31)]);
        assert_eq!(duration("7d"), Ok(Duration::from_secs(604_800)));
        assert_eq!(lock_timeout("250ms"), Ok(Duration::from_millis(250)));
        for text in ["", "0", "-1", "1.5GB", "GB", "2 G", "99999999999TiB", "é"] {
            assert!(size(text).is_err(), "{text}");
        }
        for text in ["7", "0s", "1w", "25d"] {
            assert!(lock_timeout(text).is_err(), "{text}");
        }
    }
}
