//! What runs is what the operator was shown.
