pub mod explain;
pub mod models;
pub mod queries;
pub mod score;
