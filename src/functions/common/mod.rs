pub mod access;
pub mod learned_joins;
pub mod result_row;
pub mod status;
pub mod stored_options;
pub mod table_reading;
