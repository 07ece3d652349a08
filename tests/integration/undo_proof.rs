//! A request that says "can be undone" can be.
