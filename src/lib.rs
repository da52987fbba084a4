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

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::invalidation::listen(store::cache::invalidate);
    pg::hooks::install::<planner::hooks::LearnedPlanner>();
    pg::plan_cache::install();
    #[cfg(feature = "pg18")]
    pg::explain_option::install(functions::explain::postgres_rows);
    pg::background::register_launcher();
    if pg::shared::is_preloading() {
        pg::shared::request::<watch::shapes::Bucket>();
        pg::statement_hooks::install::<watch::hooks::StatementWatcher>();
    }
}

pg::background::export! {
    launcher => worker::launcher::run,
    worker => worker::visit::run,
}

// A database that has not been updated still calls the names that it knows, so none is ever removed.
pg::call::export! {
    monom_train => functions::train::table,
    monom_train_joins => functions::train::joins,
    monom_refresh_one => functions::refresh::one,
    monom_rebind => functions::refresh::rebind,
    monom_score => functions::score::score,
    monom_estimate => functions::explain::estimate,
    monom_explain => functions::explain::explain,
    monom_history => functions::inspect::history,
    monom_list_models => functions::inspect::models,
    monom_list_joins => functions::inspect::joins,
    monom_list_queries => functions::queries::list,
    monom_advise => functions::advice::advise,
    monom_train_advised => functions::advice::follow::train,
    monom_train_joins_advised => functions::advice::follow::train_joins,
    monom_export => functions::transfer::export,
    monom_import => functions::transfer::import,
    monom_dump => functions::dump::dump,
    monom_dump_support => functions::dump::support,
    monom_restore => functions::dump::restore,
    monom_drop => functions::remove::model,
    monom_drop_joins => functions::remove::joins,
    monom_forget => functions::triggers::forget_dropped_table,
    monom_invalidate => functions::triggers::invalidate,
    monom_read_store => functions::triggers::read_store,
    monom_note_retyped => functions::triggers::note_retyped,
    monom_expect_drop => functions::triggers::expect_drop,
    monom_report_losses => functions::triggers::report_losses,
    monom_accept_old_signatures => functions::triggers::accept_old_signatures,
    monom_canonical_expression => functions::expression::canonical,
    monom_marker => functions::marker::do_nothing,
    monom_add_marker => functions::marker::add,
    monom_erase_markers => functions::marker::erase,
    monom_prepare_marking => functions::marker::prepare_marking,
}
