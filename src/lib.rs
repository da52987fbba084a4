//! monom: learned, monotone row estimates for the PostgreSQL planner.
//!
//! Each module uses only those below it:
//!
//! - [`functions`] and [`worker`]: what SQL and the postmaster call
//! - [`watch`]: the hooks around a statement: what ran, for how long, and with how many rows
//! - [`planner`]: the hooks, which write rows and costs into PostgreSQL's structures
//! - [`estimate`]: clauses and relations in, rows out
//! - [`store`]: models in the database and in memory
//! - [`settings`], and [`pg`]: safe wrappers, and the only unsafe code
//!
//! A connection loads the library when the planner meets a table's marker, which the SQL scripts
//! explain. To follow a query from there, start at [`planner::hooks`].

#[deny(unsafe_code)]
mod drift;
#[deny(unsafe_code)]
mod estimate;
#[deny(unsafe_code)]
mod functions;
mod pg;
#[deny(unsafe_code)]
mod planner;
#[deny(unsafe_code)]
mod settings;
#[deny(unsafe_code)]
mod store;
#[deny(unsafe_code)]
mod watch;
#[deny(unsafe_code)]
mod worker;

use self::functions::{advice, reports, storage, training};

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::backend::invalidation::listen(store::model::cache::invalidate);
    pg::optimizer::hooks::install::<planner::hooks::LearnedPlanner>();
    pg::optimizer::plan_cache::install();
    #[cfg(feature = "pg18")]
    pg::statement::explain_option::install(reports::explain::postgres_rows);
    pg::backend::background::register_launcher();
    if pg::backend::shared_memory::is_preloading() {
        pg::backend::shared_memory::request::<watch::statements::Bucket>();
        pg::statement::hooks::install::<watch::hooks::StatementWatcher>();
    }
}

pg::backend::background::export! {
    launcher => worker::launcher::run,
    worker => worker::database::run,
}

// A database that has not been updated still calls the names that it knows, so none is ever removed.
pg::fmgr::call::export! {
    monom_train => training::train::table,
    monom_train_joins => training::train::joins,
    monom_refresh_one => training::refresh::one,
    monom_rebind => training::refresh::rebind,
    monom_score => reports::score::score,
    monom_estimate => reports::explain::estimate,
    monom_explain => reports::explain::explain,
    monom_history => reports::models::history,
    monom_list_models => reports::models::models,
    monom_list_joins => reports::models::joins,
    monom_list_queries => reports::queries::list,
    monom_advise => advice::advise,
    monom_train_advised => advice::advised_training::train,
    monom_train_joins_advised => advice::advised_training::train_joins,
    monom_export => storage::transfer::export,
    monom_import => storage::transfer::import,
    monom_dump => storage::dump::dump,
    monom_dump_support => storage::dump::support,
    monom_restore => storage::dump::restore,
    monom_drop => storage::remove::model,
    monom_drop_joins => storage::remove::joins,
    monom_forget => storage::triggers::forget_dropped_table,
    monom_invalidate => storage::triggers::invalidate,
    monom_read_store => storage::triggers::read_store,
    monom_note_retyped => storage::triggers::note_retyped,
    monom_expect_drop => storage::triggers::expect_drop,
    monom_report_losses => storage::triggers::report_losses,
    monom_accept_old_signatures => storage::triggers::accept_old_signatures,
    monom_canonical_expression => training::expression::canonical,
    monom_marker => storage::marker::do_nothing,
    monom_add_marker => storage::marker::add,
    monom_erase_markers => storage::marker::erase,
    monom_prepare_marking => storage::marker::prepare_marking,
}
