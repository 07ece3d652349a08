//! The settings that pghold's promises depend on.
//!
//! Setting one by name is held. Code that changes one as it runs is rolled back.

use super::operation::Operation;

pub struct GuardedSetting {
    pub name: &'static str,
    /// Why changing it matters, to follow its name in a sentence.
    pub effect: &'static str,
    /// Only a member of `pg_read_all_settings` may read it.
    pub restricted: bool,
}

const fn open(name: &'static str, effect: &'static str) -> GuardedSetting {
    GuardedSetting { name, effect, restricted: false }
}

const fn restricted(name: &'static str, effect: &'static str) -> GuardedSetting {
    GuardedSetting { name, effect, restricted: true }
}

const RIGHTS: &str = "changes whose rights apply";
const TRIGGERS: &str = "can switch off triggers and foreign keys";
const SYSTEM: &str = "opens the system up to changes";
const DAMAGE: &str = "lets a read destroy or pass damaged data";
const LIBRARIES: &str = "chooses the code that the server loads";

pub const GUARDED_SETTINGS: [GuardedSetting; 16] = [
    open("role", RIGHTS),
    open("session_authorization", RIGHTS),
    open("session_replication_role", TRIGGERS),
    open("event_triggers", TRIGGERS),
    open("track_counts", "can switch off the counts that measure a write"),
    open("allow_system_table_mods", SYSTEM),
    open("allow_in_place_tablespaces", SYSTEM),
    open("zero_damaged_pages", DAMAGE),
    open("ignore_checksum_failure", DAMAGE),
    open("lo_compat_privileges", "switches off the rights on large objects"),
    open("local_preload_libraries", LIBRARIES),
    restricted("dynamic_library_path", LIBRARIES),
    restricted("extension_control_path", LIBRARIES),
    restricted("extension_destdir", LIBRARIES),
    restricted("session_preload_libraries", LIBRARIES),
    restricted("output_plugin_libraries", LIBRARIES),
];

impl GuardedSetting {
    /// The operation of a statement that sets it, and the reason that the operator is given.
    pub fn finding(&self) -> (Operation, String) {
        match self.effect {
            RIGHTS => (Operation::SetRole, format!("it {RIGHTS}")),
            effect => (Operation::UnsafeSet, format!("{} {effect}", self.name)),
        }
    }
}
