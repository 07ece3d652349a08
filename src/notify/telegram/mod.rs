//! A Telegram bot in one chat: <https://core.telegram.org/bots/api>.
//!
//! `chat_state` records what the chat should show, and one task in `bot` sends and edits messages
//! to match, within the rate limit. `answers` reads button presses separately, so a decision never
//! waits for that limit.

mod answers;
mod bot;
mod buttons;
mod chat_state;

pub use bot::Telegram;
