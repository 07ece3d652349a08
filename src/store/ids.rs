//! The IDs that pghold hands out.

use serde::{Deserialize, Serialize};

use super::StoreError;

macro_rules! id {
    ($name:ident, $prefix:literal) => {
        #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn random() -> Result<Self, StoreError> {
                Ok(Self(format!("{}{}", $prefix, random_hex()?)))
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        /// Accepts only what `random` makes, so an ID is safe in a path.
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                match text.strip_prefix($prefix) {
                    Some(hex)
                        if hex.len() == 2 * ID_BYTES
                            && hex.bytes().all(|b| b.is_ascii_hexdigit()) =>
                    {
                        Ok(Self(text))
                    }
                    _ => Err(format!("an ID is {} and {} hex digits", $prefix, 2 * ID_BYTES)),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

id!(ApprovalId, "appr_");
id!(SnapshotId, "snap_");

const ID_BYTES: usize = 12;

fn random_hex() -> Result<String, StoreError> {
    ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new())
        .map(|bytes| hex::encode(&bytes.expose()[..ID_BYTES]))
        .map_err(|_| StoreError("the system has no source of random numbers".into()))
}
