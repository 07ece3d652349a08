//! Flags that summarize the user-defined code that a statement or an object can run.

use std::ops::BitOr;

/// What kinds of code running or planning a statement can execute, not counting triggers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exposure {
    /// Code that is not known to be harmless, or a name that is not in the map. Each of the other
    /// flags implies this one.
    pub code: bool,
    /// Code that the read-only guard cannot contain, such as an effect that survives a rollback.
    pub hazard: bool,
    /// Code that Parse alone can run, such as a domain's check.
    pub at_parse: bool,
    /// Code that runs SQL given as text.
    pub dynamic: bool,
}

impl Exposure {
    pub(super) const CODE: Self =
        Self { code: true, hazard: false, at_parse: false, dynamic: false };
    pub(super) const HAZARD: Self = Self { hazard: true, ..Self::CODE };
    /// For a name that is not in the map. It could be a new domain, whose check runs at Parse.
    pub(super) const UNKNOWN: Self = Self { at_parse: true, ..Self::CODE };
}

impl BitOr for Exposure {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            code: self.code | other.code,
            hazard: self.hazard | other.hazard,
            at_parse: self.at_parse | other.at_parse,
            dynamic: self.dynamic | other.dynamic,
        }
    }
}
