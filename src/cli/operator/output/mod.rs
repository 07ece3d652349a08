//! The API's answers as text for a terminal. `render` has the escaping that the rest rely on.

pub mod impact;
pub mod render;
pub mod reports;
pub mod request;
