pub mod heap;
pub mod partition;
pub mod relation;
pub mod store_table;
pub mod type_locks;
pub mod yield_to_ddl;
