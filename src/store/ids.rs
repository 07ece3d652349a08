//! The IDs that pghold hands out.

use serde::{Deserialize, Serialize};

use super::error::StoreError;

macro_rules! id {
    ($name:ident, $prefix:literal) => {
        #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn random() -> Result<Self, StoreError> {
                Ok(Self(format!("{}{}", $prefix, random_hex()?)))
            }

            #[allow(dead_code, reason = "not every kind of ID is a key")]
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

id!(AlertId, "alert_");
id!(ApprovalId, "appr_");
id!(ConnectionId, "conn_");
id!(GrantId, "grant_");
id!(OperationId, "op_");
id!(SnapshotId, "snap_");

const ID_BYTES: usize = 12;

/// Leaves out the characters that people mistake for one another: 0 and O; 1, I and L.
const CODE_ALPHABET: &[u8] = b"23456789ABCDEFGHJKMNPQRSTUVWXYZ";
const CODE_LENGTH: usize = 6;

/// A name for an approval that is short enough to type. It is neither a secret nor a token.
pub fn random_code() -> Result<String, StoreError> {
    let letter = |byte| char::from(CODE_ALPHABET[usize::from(byte) % CODE_ALPHABET.len()]);
    Ok(random_bytes()?.into_iter().take(CODE_LENGTH).map(letter).collect())
}

fn random_hex() -> Result<String, StoreError> {
    Ok(hex::encode(&random_bytes()?[..ID_BYTES]))
}

fn random_bytes() -> Result<[u8; 16], StoreError> {
    ring::rand::generate(&ring::rand::SystemRandom::new())
        .map(|bytes| bytes.expose())
        .map_err(|_| StoreError("the system has no source of random numbers".into()))
}
