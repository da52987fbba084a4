//! The background worker: refreshing models, and `monom.auto_train`.

mod auto_train;
mod refreshing;
