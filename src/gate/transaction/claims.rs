//! The tokens that an open transaction has used, and the savepoints around them.
//!
//! Savepoints are recorded only after the first claim. So one that is not
//! on the stack is older than every claim.

use crate::gate::shared::live_claims::LiveClaim;
use crate::store::ApprovalId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub id: ApprovalId,
    /// A rollback takes back the effect, and so frees the token.
    pub reversible: bool,
    /// Its transaction, if it is reversible and pghold could ask.
    pub xid: Option<u64>,
    /// The statement did more than was approved, so the token is not to be used again.
    pub exceeded: bool,
    pub live: LiveClaim,
}

#[derive(Default)]
pub struct Claims {
    /// Each with the number of savepoints that it lies within.
    claims: Vec<(Claim, usize)>,
    savepoints: Vec<String>,
}

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub fn holds(&self, id: &ApprovalId) -> bool {
        self.claims.iter().any(|(claim, _)| claim.id == *id)
    }

    pub fn add(&mut self, claim: Claim) {
        self.claims.push((claim, self.savepoints.len()));
    }

    pub fn exceeded(&mut self, id: &ApprovalId) {
        self.claims.iter_mut().for_each(|(claim, _)| claim.exceeded |= claim.id == *id);
    }

    pub fn savepoint(&mut self, name: &str) {
        if !self.is_empty() {
            self.savepoints.push(name.to_owned());
        }
    }

    pub fn release(&mut self, name: &str) {
        let depth = self.position(name).unwrap_or(0);
        self.savepoints.truncate(depth);
        for (_, within) in &mut self.claims {
            *within = depth.min(*within);
        }
    }

    /// Gives the claims that the rollback undid.
    pub fn rollback_to(&mut self, name: &str) -> Vec<Claim> {
        let Some(position) = self.position(name) else { return self.end() };
        self.savepoints.truncate(position + 1);
        self.claims
            .extract_if(.., |(_, within)| *within > position)
            .map(|(claim, _)| claim)
            .collect()
    }

    /// Gives every claim, at the end of the transaction.
    pub fn end(&mut self) -> Vec<Claim> {
        std::mem::take(self).claims.into_iter().map(|(claim, _)| claim).collect()
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.savepoints.iter().rposition(|savepoint| savepoint == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim() -> Claim {
        Claim {
            id: ApprovalId::random().unwrap(),
            reversible: true,
            xid: Some(1),
            exceeded: false,
            live: LiveClaim::default(),
        }
    }

    #[test]
    fn a_rollback_to_a_savepoint_frees_only_the_claims_made_since() {
        let (first, second, mut claims) = (claim(), claim(), Claims::default());
        claims.add(first.clone());
        claims.savepoint("a");
        claims.add(second.clone());
        claims.savepoint("a");
        assert_eq!(claims.rollback_to("a"), []);
        claims.release("a");
        assert_eq!(claims.rollback_to("a"), [second]);
        assert_eq!(claims.end(), [first]);
    }

    #[test]
    fn a_released_claim_is_not_freed_by_a_later_savepoint_of_the_same_name() {
        let mut claims = Claims::default();
        claims.add(claim());
        claims.savepoint("a");
        claims.add(claim());
        claims.release("a");
        claims.savepoint("a");
        assert_eq!(claims.rollback_to("a"), []);
        assert_eq!(claims.rollback_to("from before the first claim").len(), 2);
        assert!(claims.is_empty());
    }
}
