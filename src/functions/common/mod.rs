//! What several SQL functions share. Most start from a model's [`status`], and read tables through [`table_reading`].

pub mod learned_joins;
pub mod result_row;
pub mod row_security;
pub mod status;
pub mod stored_model;
pub mod stored_options;
pub mod table_reading;
