//! Fixtures and checks that several test modules share.

pub mod estimates;
pub mod manual;
pub mod model_file;
pub mod neighbour;
pub mod shop;
pub mod trainer;
pub mod watch;
pub mod witness;
