//! With monom, a statement differs from stock PostgreSQL in its estimates and plan, and in nothing
//! else. Random statements run in a database without the extension and in a trained copy of it.

mod outcome;
mod statements;

use monom_pg_test::{Connection, Server};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::support::estimates::first_seed;
use crate::support::shop::{QUICK, server};
use outcome::Outcome;
use statements::Session;

const SESSIONS: u64 = 120;
const DIFFERENCES_SHOWN: usize = 10;

const COLUMNS: &str = "ARRAY['id', 'a', 'b', 'c', 'd', 'list', 'pair', 'folded(c)', 'inlined(a)',
    $$witness('learned', a)$$, $$a + witness('learned constant', 0)$$]";

/// Makes the databases `stock` and `trained`, which have the same rows, statistics and OIDs.
fn create_databases(server: &Server) {
    let mut stock = server.create_plain_database("stock");
    stock.run("SET client_min_messages = warning");
    stock.run(include_str!("schema.sql"));
    stock.run("CREATE DATABASE trained TEMPLATE stock");

    let mut trained = server.connect("trained");
    trained.run("SET client_min_messages = warning; CREATE EXTENSION monom");
    for table in ["plain", "guarded", "parent"] {
        trained.run(&format!(
            "SELECT monom_train('{table}', {COLUMNS}, {QUICK})"
        ));
    }
    trained.run(&format!(
        "SELECT monom_train('keyed', ARRAY['a', 'b', 'c', 'd'], {QUICK});
         SELECT monom_train_joins(ARRAY['plain.a = joined.id', 'ranged.a = joined.id'], {QUICK})"
    ));

    // A model looks for new values only in a table that has changed.
    for db in [&mut stock, &mut trained] {
        db.run(
            "INSERT INTO guarded SELECT id + 60, a, 11, c, 6, ARRAY[4], pair FROM shape LIMIT 4;
             INSERT INTO keyed SELECT id + 60, a, 11, c, 6, list, pair FROM shape LIMIT 4;
             ANALYZE guarded, keyed; SELECT pg_stat_force_next_flush()",
        );
    }
    assert_eq!(
        trained.column::<String>("SELECT state FROM monom_models"),
        ["ready"; 6]
    );
}

/// Runs a session's statements on a new connection, where the first is the first use of monom.
fn outcomes(
    server: &Server,
    session: &Session,
    holder: &mut Connection,
    is_enabled: bool,
) -> Vec<Outcome> {
    let database: String = holder.value("SELECT current_database()::text");
    let mut db = server.connect_as(&database, session.role);
    db.run(&format!(
        "SET monom.enabled = {is_enabled}; {}",
        session.settings
    ));
    if let Some(table) = session.locked_table {
        // Only a statement that waits for that lock can reach the timeout.
        db.run("SET lock_timeout = 1");
        holder.run(&format!("BEGIN; LOCK ONLY {table}"));
    }
    let outcomes = session
        .statements
        .iter()
        .map(|statement| Outcome::of(&mut db, statement))
        .collect();
    if session.locked_table.is_some() {
        holder.run("ROLLBACK");
    }
    outcomes
}

/// Counts the statements that exercised each thing compared, so that the test cannot pass vacuously.
#[derive(Debug, Default)]
struct Coverage {
    gave_rows: usize,
    failed: usize,
    called_in_planning: usize,
    had_other_estimates: usize,
}

/// Runs random sessions on stock and with monom off and on, and asserts that their outcomes are the same.
fn compare_with_stock(preloaded: &str, first_session: u64) {
    let server = server(&[
        ("shared_preload_libraries", preloaded),
        // The statements' writes are rolled back, but would count as changes.
        ("monom.stale_fraction", "1000000"),
        ("jit", "off"),
    ]);
    create_databases(&server);
    let (mut stock_holder, mut trained_holder) =
        (server.connect("stock"), server.connect("trained"));

    let mut differences = Vec::new();
    let mut coverage = Coverage::default();
    for seed in first_session..first_session + SESSIONS {
        let session = Session::draw(&mut ChaCha8Rng::seed_from_u64(seed));
        let stock = outcomes(&server, &session, &mut stock_holder, false);
        let off = outcomes(&server, &session, &mut trained_holder, false);
        let on = outcomes(&server, &session, &mut trained_holder, true);
        for (index, statement) in session.statements.iter().enumerate() {
            let stock = &stock[index];
            for (setting, outcome) in [("off", &off[index]), ("on", &on[index])] {
                if let Some(difference) = outcome.difference_from(stock) {
                    differences.push(format!(
                        "statement {index} of session {seed} with monom {setting}, {session}\n{}\n{difference}",
                        statement.sql
                    ));
                }
            }
            coverage.gave_rows += usize::from(stock.has_rows());
            coverage.failed += usize::from(stock.has_failed());
            coverage.called_in_planning += usize::from(stock.has_planning_calls());
            coverage.had_other_estimates += usize::from(on[index].plan() != off[index].plan());
        }
    }

    assert!(
        differences.is_empty(),
        "{} differences from stock, of which the first are:\n\n{}",
        differences.len(),
        differences[..differences.len().min(DIFFERENCES_SHOWN)].join("\n\n")
    );
    let counts = [
        coverage.gave_rows,
        coverage.failed,
        coverage.called_in_planning,
        coverage.had_other_estimates,
    ];
    assert!(counts.iter().all(|&count| count >= 40), "{coverage:?}");
}

#[test]
fn statements_behave_as_on_stock_when_a_marker_loads_the_library() {
    compare_with_stock("", first_seed() * 2 * SESSIONS);
}

#[test]
fn statements_behave_as_on_stock_when_the_library_is_preloaded() {
    compare_with_stock("monom", (first_seed() * 2 + 1) * SESSIONS);
}
