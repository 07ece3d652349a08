//! The error and the time limit of one step of a check.

use std::time::Duration;

pub type Failure = Box<dyn std::error::Error>;

/// How long one step may take.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// Gives up after [`STEP_TIMEOUT`].
pub async fn with_timeout<T, E: From<std::io::Error>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::time::timeout(STEP_TIMEOUT, work).await.map_err(|_| {
        let message = format!("no answer in {} seconds", STEP_TIMEOUT.as_secs());
        std::io::Error::new(std::io::ErrorKind::TimedOut, message)
    })?
}
