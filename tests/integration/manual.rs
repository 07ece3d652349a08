//! The commands in the guides work as typed, and the reference matches the code.
