//! Lists the operations that a policy's rules are matched against.

use crate::risk::{Assessment, Operation};

/// The statement's own operation, then every operation nested in it.
pub fn operations(assessment: &Assessment) -> impl Iterator<Item = Operation> {
    let nested = assessment.operations.iter().map(|&(operation, _)| operation);
    std::iter::once(assessment.operation).chain(nested)
}
