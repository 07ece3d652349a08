//! Timestamps as the tables store them.

use jiff::Timestamp;

/// Nanoseconds since 1970, as back ends index time. Saturates in the year 2262.
pub(super) fn nanos(time: Timestamp) -> i64 {
    time.as_nanosecond().clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

pub(super) fn from_nanos(nanos: i64) -> Timestamp {
    // Every i64 is within Timestamp's range.
    Timestamp::from_nanosecond(nanos.into()).unwrap_or(Timestamp::MAX)
}
