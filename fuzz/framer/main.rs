//! The framer and the state machine. The first byte sets how many bytes arrive at a time. The rest
//! is read three ways: as a stream of frames, as a client's messages, and as a server's bytes.

#![no_main]

mod conversation;
mod frames;
mod server;
#[path = "../../tests/support/sql.rs"]
mod shared_sql;

mod sql {
    pub use crate::shared_sql::*;

    /// A stand-in, since the real one would bring in the Postgres driver.
    pub fn quote_ident(name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

#[allow(dead_code, unused_imports, reason = "the relay is not here to use all of it")]
#[path = "../../src/wire"]
mod wire {
    pub mod protocol {
        pub mod frame;
        pub mod machine;
    }
}

/// Stands in for what the machine imports, which would bring in the whole gateway.
#[allow(dead_code, reason = "the relay is not here to use all of it")]
mod gate {
    pub struct Permit;

    pub struct Classified {
        pub control: crate::sql::Control,
        pub commits_at_once: bool,
    }

    impl Classified {
        pub fn unread() -> Self {
            Self { control: crate::sql::Control::None, commits_at_once: false }
        }
    }

    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Transaction {
        Idle,
        Implicit,
        Block,
        Failed,
    }
}

/// A stand-in, like `gate`.
mod upstream {
    pub struct Parameter {
        pub type_oid: u32,
        pub binary: bool,
        pub value: Option<bytes::Bytes>,
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&pace, data)) = data.split_first() else { return };
    let pace = usize::from(pace) + 1;
    frames::check(data, pace);
    conversation::check_client(data, pace);
    conversation::check_server(data, pace);
});
