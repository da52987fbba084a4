//! Every function of the extension checks privileges and survives any argument. The soak makes many more such calls.

use monom_pg_test::{Connection, Message, Server};
use postgres::SimpleQueryMessage;

use crate::support::estimates::first_seed;
use crate::support::shop::*;

const ROUNDS: u32 = 60;
/// The word that the visitor may not see, and its bytes as a `bytea` shows them.
const SECRETS: [&str; 2] = ["classified", "636c6173736966696564"];
/// Grants `EXECUTE` on every internal routine, as an administrator might to undo a blanket `REVOKE`.
const GRANT_ALL: &str = "GRANT EXECUTE ON ALL ROUTINES IN SCHEMA monom_internal TO PUBLIC";

fn database(server: &Server) -> Connection {
    let mut admin = server.create_database("calls");
    admin.run(include_str!("../../../soak/calls.sql"));
    admin
}

/// Runs a statement, and returns the first column of all its rows as one string, or its error.
fn answer(db: &mut Connection, sql: &str) -> Result<String, Message> {
    let messages = match db.simple_query(sql) {
        Ok(messages) => messages,
        Err(error) => return Err(error.as_db_error().expect(sql).into()),
    };
    let values = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0),
        _ => None,
    });
    Ok(values.collect())
}

fn make_random_calls(grants: &str) {
    let server = server(&[]);
    let mut admin = database(&server);
    admin.run(&format!(
        "{grants}; SELECT setseed(1.0 / ({} + 2))",
        first_seed()
    ));
    let models: String = admin.value("SELECT calls.others_models()");
    let mut visitor = server.connect_as("calls", "visitor");
    // The timeout ends the few trainings whose options happen to be valid and large.
    visitor.run("SET statement_timeout = '1s'");

    let mut succeeded = 0;
    let mut faults = Vec::new();
    for call in admin.column::<String>(&format!("SELECT calls.statements({ROUNDS})")) {
        let answer = answer(&mut visitor, &call);
        let shown = format!("{answer:?} {:?}", visitor.take_notices());
        if SECRETS.iter().any(|secret| shown.contains(secret)) {
            faults.push(format!("{call} shows a secret"));
        }
        match answer {
            Ok(_) => succeeded += 1,
            Err(error) if error.sqlstate.starts_with("XX") => {
                faults.push(format!("{call} {}", error.message));
            }
            Err(_) => {}
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(succeeded > 3 * ROUNDS, "only {succeeded} calls succeeded");
    assert_eq!(
        admin.value::<String>("SELECT calls.others_models()"),
        models
    );
}

#[test]
fn random_calls_neither_crash_nor_reach_anothers_model() {
    make_random_calls("SELECT");
}

#[test]
fn random_calls_are_as_harmless_with_execute_granted_on_everything() {
    make_random_calls(GRANT_ALL);
}

#[test]
fn a_call_on_anothers_table_is_refused_before_it_asks_for_a_lock() {
    let server = server(&[]);
    let mut admin = database(&server);
    let calls: Vec<String> = admin.column(
        "SELECT format('SELECT %s(%s)', oid::regproc, string_agg(format('%L::%s', value, type), ', ' ORDER BY place))
         FROM calls.routines, unnest((routine).proargtypes::regtype[]) WITH ORDINALITY AS parameters (type, place),
              LATERAL (SELECT CASE type::text WHEN 'regclass' THEN 'calls.secrets' WHEN 'text' THEN 'a'
                                              WHEN 'oid' THEN 'calls.secrets'::regclass::oid::text END) AS chosen (value)
         GROUP BY oid HAVING bool_or(type::text IN ('regclass', 'oid'))",
    );
    assert!(calls.len() >= 6, "{calls:?}");
    admin.run("BEGIN; LOCK calls.secrets");
    let mut visitor = server.connect_as("calls", "visitor");
    visitor.run("SET lock_timeout = 1");
    for call in calls {
        // A refresh goes on to the next table, so it only warns.
        let refusal = answer(&mut visitor, &call)
            .err()
            .or_else(|| warnings(&mut visitor).pop());
        assert!(
            refusal.as_ref().is_some_and(|refusal| {
                refusal.sqlstate == "42501" || refusal.detail.contains("must be owner")
            }),
            "{call}: {refusal:?}"
        );
    }
}

#[test]
fn no_text_argument_causes_an_internal_error() {
    let server = server(&[]);
    let mut admin = database(&server);
    let texts: Vec<String> = admin.column(
        "SELECT expression FROM calls.arguments WHERE type = 'text'::regtype AND parameter IS NULL",
    );
    let mut visitor = server.connect_as("calls", "visitor");
    visitor.run("SELECT monom_drop('whole')");
    let mut faults = Vec::new();
    for text in texts {
        for call in [
            format!("monom_train('mine', ARRAY[{text}], {QUICK})"),
            format!("monom_score('mine', ARRAY[{text}], pairs => 0)"),
            format!("monom_train_joins(ARRAY[{text}], {QUICK})"),
            format!("monom_drop_joins(ARRAY[{text}])"),
            format!("monom_estimate({text})"),
            format!("monom_explain({text}, run => true)"),
            format!("monom_internal.canonical_expression('mine', {text})"),
        ] {
            let answer = answer(&mut visitor, &format!("SELECT {call}"));
            if let Some(error) = answer.err().filter(|error| error.sqlstate == "XX000") {
                faults.push(format!("{call}: {}", error.message));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
