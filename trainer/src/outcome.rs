//! What a command prints when it succeeds.

/// The same result for a person and for a program.
pub struct Outcome {
    pub text: String,
    pub json: serde_json::Value,
}
