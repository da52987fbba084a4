//! monom: learned, monotone row estimates for the PostgreSQL planner.
//!
//! `functions` holds what SQL calls, `planner` what the hooks do, `store` the models in the database
//! and in memory, `worker` the background retraining, and `pg` the wrappers through which they all
//! reach PostgreSQL.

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
mod worker;

pgrx::pg_module_magic!();

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
    pg::hooks::install();
    pg::background::register_launcher();
}

pg::call::export! {
    monom_train => functions::train::table,
    monom_train_joins => functions::train::joins,
    monom_refresh_one => functions::refresh::one,
    monom_score => functions::score::score,
    monom_estimate => functions::explain::estimate,
    monom_explain => functions::explain::explain,
    monom_history => functions::inspect::history,
    monom_list_models => functions::inspect::models,
    monom_list_joins => functions::inspect::joins,
    monom_export => functions::transfer::export,
    monom_import => functions::transfer::import,
    monom_dump => functions::transfer::dump,
    monom_restore => functions::transfer::restore,
    monom_drop => functions::remove::model,
    monom_drop_joins => functions::remove::joins,
    monom_forget => functions::remove::dropped_table,
    monom_invalidate => functions::invalidate,
    monom_canonical_expression => functions::canonical_expression,
    monom_marker => functions::marker,
}
