//! The symbols that PostgreSQL looks up in the library.

use crate::functions::{advice, control, reports, storage, training};
use crate::pg::backend::shared_memory::ServerEvents;
use crate::{compat, pg, planner, settings, store, watch, worker};

pgrx::pg_module_magic!();

/// Installs the hooks. Watching statements needs shared memory, which only a preloaded library can have.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::backend::invalidation::listen(|invalidation| {
        store::model::cache::invalidate(invalidation);
        watch::model_versions::count_invalidation(invalidation);
    });
    pg::optimizer::hooks::install::<planner::hooks::LearnedPlanner>();
    pg::optimizer::plan_cache::install::<planner::hooks::LearnedPlanner>();
    #[cfg(feature = "pg18")]
    pg::statement::explain_option::install(reports::explain_option::postgres_rows);
    pg::backend::background::register_launcher();
    if pg::backend::shared_memory::is_preloading() {
        pg::backend::shared_memory::request::<watch::statements::Bucket>(ServerEvents {
            started: || watch::stat_file::load(compat::stat_file_0_2::upgrade),
            stopping: watch::stat_file::save,
        });
        pg::statement::hooks::install::<watch::hooks::StatementWatcher>();
    }
}

pg::backend::background::export! {
    launcher => worker::launcher::run,
    worker => worker::round::run,
}

// A database that has not been updated still calls the names that it knows, so none is ever removed.
pg::fmgr::call::export! {
    monom_train => training::train::table,
    monom_train_joins => training::train::joins,
    monom_refresh_one => training::refresh::refresh_or_warn,
    monom_rebind => training::refresh::rebind,
    monom_score => reports::score::score,
    monom_estimate => reports::explain::estimate,
    monom_explain => reports::explain::explain,
    monom_history => reports::models::history,
    monom_list_models => reports::models::models,
    monom_list_joins => reports::models::joins,
    monom_list_queries => reports::queries::list,
    monom_list_status => reports::status::status,
    monom_list_jobs => reports::status::jobs,
    monom_pin => control::pin,
    monom_reset => control::reset,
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
    monom_accept_old_signatures => compat::old_functions::accept_old_signatures,
    monom_canonical_expression => training::expression::canonical,
    monom_marker => compat::markers::do_nothing,
    monom_add_marker => compat::markers::insert,
    monom_erase_markers => compat::markers::erase,
    monom_prepare_marking => compat::markers::prepare_marking,
}
