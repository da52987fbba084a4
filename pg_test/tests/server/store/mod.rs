//! Stored models through transactions, DDL, dumps, replication, upgrades and corruption.

mod cache;
mod column_changes;
mod corruption;
mod ddl;
mod dump_restore;
mod extension_update;
mod logical_replication;
mod pg_upgrade;
mod shared_copies;
mod standby;
mod transactions;
