//! Privileges: who reaches a model, what an estimate reveals, and as which role a user's code runs.

mod hidden_values;
mod mixed_owners;
mod model_access;
mod name_capture;
mod random_calls;
mod read_only_explain;
mod row_security;
mod run_as_owner;
mod sql_injection;
mod user_code;
