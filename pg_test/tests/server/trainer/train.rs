//! `monom-trainer train` and `score` against the extension.

use std::fs;

use monom_pg_test::{Connection, Run, Server, wait_until};
use serde_json::Value;

use crate::support::trainer::*;

const FLAGS: &str = "--queries 300 --epochs 2 --seed 5";
const OPTIONS: &str = "queries => 300, epochs => 2, seed => 5";
/// A filter on two correlated columns, which PostgreSQL takes to be independent.
const CORRELATED: &str = "SELECT * FROM orders WHERE total < 10 AND tax < 1";
/// A skewed join: the first customers have most of the orders.
const SKEWED: &str = "SELECT * FROM orders JOIN customers ON id = customer WHERE region = 0";

fn shop() -> (Server, Connection) {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    (server, connection)
}

/// Returns the tensor bytes of a safetensors file, without the header, which holds times that vary.
fn tensors(model: &[u8]) -> Vec<u8> {
    model[8 + u64::from_le_bytes(*model.first_chunk().unwrap()) as usize..].to_vec()
}

fn exported(connection: &mut Connection, table: &str) -> Vec<u8> {
    connection.value(&format!("SELECT monom_export('{table}')"))
}

fn written(server: &Server, arguments: &str) -> Vec<u8> {
    trainer(server, &format!("{arguments} --output model")).succeed();
    fs::read(server.directory().join("model")).unwrap()
}

#[test]
fn a_model_is_installed_for_the_planner_or_written_for_import() {
    let (server, mut connection) = shop();
    assert!(connection.q_error(CORRELATED) > 5.0);
    let model = written(&server, &format!("train orders {FLAGS}"));
    assert_eq!(
        connection.value::<i64>("SELECT count(*) FROM monom_models"),
        0
    );

    let outcome = json(&mut trainer(
        &server,
        &format!("train orders {FLAGS} --threads 3 --device cpu"),
    ));
    assert_eq!(outcome["models"][0]["tables"][0], "public.orders");
    assert_eq!(outcome["models"][0]["scores"][1]["monom"], 1.0);
    assert!(server.connect(DATABASE).q_error(CORRELATED) < 1.2);
    assert_eq!(
        connection.value::<String>("SELECT state FROM monom_models"),
        "ready"
    );
    let installed = exported(&mut connection, "orders");
    assert!(tensors(&installed) == tensors(&model));

    connection.run("DELETE FROM orders WHERE total > 20");
    connection.run("ANALYZE orders");
    connection.run("CALL monom_refresh()");
    let refreshed =
        "SELECT concat_ws(' ', rows, options->>'epochs', options->>'device') FROM monom_models";
    assert_eq!(connection.value::<String>(refreshed), "650 2 auto");

    connection
        .execute("SELECT monom_import('orders', $1)", &[&model])
        .unwrap();
    assert!(tensors(&exported(&mut connection, "orders")) == tensors(&model));
}

#[test]
fn the_command_gives_the_weights_that_sql_gives() {
    let (server, mut connection) = shop();
    connection.run("CREATE INDEX ON orders ((total > 50))");
    for (flags, options) in [
        ("", ""),
        (
            "--architecture classic --hidden 8 --lambda 1 --distance difference --c 10 --batch-size 200 --pairs 150",
            ", architecture => 'classic', hidden => 8, lambda => 1, distance => 'difference', c => 10,
             batch_size => 200, pairs => 150",
        ),
    ] {
        connection.run(&format!("SELECT monom_train('orders', {OPTIONS}{options}, threads => 1)"));
        let expected = tensors(&exported(&mut connection, "orders"));
        for how in ["--threads 1", "--threads 2", "--threads 1 --labels sql", "--threads 2 --labels sql"] {
            let weights = tensors(&written(&server, &format!("train orders {FLAGS} {flags} {how}")));
            assert!(weights == expected, "{flags} {how}");
        }
        connection
            .run(&format!("SELECT monom_train('orders', {OPTIONS}{options}, threads => 2, labels => 'sql')"));
        assert!(tensors(&exported(&mut connection, "orders")) == expected, "{options}");
        let reseeded = format!("train orders {} {flags}", FLAGS.replace("seed 5", "seed 6"));
        assert!(tensors(&written(&server, &reseeded)) != expected);
    }

    write(&server, "q.sql", CORRELATED);
    let model = written(
        &server,
        &format!("train orders {FLAGS} --columns tax,total,abs(tax) --workload q.sql"),
    );
    connection.run(&format!(
        "SELECT monom_train('orders', '{{tax,total,abs(tax)}}', ARRAY['{CORRELATED}'], {OPTIONS})"
    ));
    assert!(tensors(&exported(&mut connection, "orders")) == tensors(&model));
}

#[test]
fn joins_are_installed_with_the_weights_that_sql_gives() {
    let (server, mut connection) = shop();
    assert!(connection.q_error(SKEWED) > 3.0);
    let outcome = json(&mut trainer(&server, &format!("train --joins {FLAGS}")));
    let kinds: Vec<&Value> = outcome["models"]
        .as_array()
        .unwrap()
        .iter()
        .map(|model| &model["kind"])
        .collect();
    assert_eq!(kinds, ["table", "table", "joins"]);
    assert!(server.connect(DATABASE).q_error(SKEWED) < 1.2);
    let weights = tensors(&exported(&mut connection, "customers"));
    connection.run(&format!(
        "SELECT monom_train_joins({OPTIONS}, threads => 1, labels => 'sql')"
    ));
    assert!(tensors(&exported(&mut connection, "customers")) == weights);

    let scores = &json(&mut trainer(
        &server,
        "score --joins orders.customer=customers.id --queries 100",
    ))["scores"];
    assert_eq!(
        (&scores[1]["estimator"], &scores[1]["monom"]),
        (&"monom".into(), &1.0.into())
    );
    assert!(
        scores[1]["q_error_p75"].as_f64() < scores[0]["q_error_p75"].as_f64(),
        "{scores}"
    );

    let messages = trainer(&server, &format!("train orders {FLAGS}"))
        .succeed()
        .stderr;
    assert!(
        messages.contains("joins of \"orders\" were dropped"),
        "{messages}"
    );
}

#[test]
fn score_takes_the_installed_joins_and_else_the_foreign_keys() {
    let (server, mut connection) = shop();
    connection.run(
        r#"CREATE SCHEMA "Far away";
           CREATE TABLE "Far away".regions AS SELECT n AS "Id", n % 3 AS zone FROM generate_series(0, 9) n; ANALYZE"#,
    );
    let score =
        |conditions: &[&str]| json(trainer(&server, "score --queries 30 --joins").args(conditions));
    let foreign_key = "customers.id = orders.customer";
    assert_eq!(score(&[]), score(&[foreign_key]));

    let installed = r#"customers.region = "Far away".regions."Id""#;
    connection.run(&format!(
        "SELECT monom_train_joins(ARRAY['{installed}'], {OPTIONS})"
    ));
    let by_default = score(&[]);
    assert_eq!(by_default["scores"][1]["estimator"], "monom");
    assert_eq!(by_default, score(&[installed]));
    assert_ne!(by_default, score(&[foreign_key]));
}

#[test]
fn a_classic_network_learns_joins_from_a_workload_file() {
    let (server, mut connection) = shop();
    connection.run(r#"ALTER TABLE customers RENAME id TO "Id""#);
    let line = |n: usize| {
        format!(
            "orders o,customers c#o.customer=c.id#c.region,=,{},o.total,<,{}#\n",
            n % 10,
            40 + n / 10 * 3
        )
    };
    write(&server, "q.csv", (0..200).map(line).collect::<String>());
    write(
        &server,
        "q.cmp",
        (0..190)
            .map(|n| format!("{}>{n}\n", n + 10))
            .collect::<String>(),
    );
    let train =
        "train --joins --workload q.csv --workload-pairs q.cmp --architecture classic --hidden 16";
    let outcome = json(&mut trainer(
        &server,
        &format!("{train} --queries 0 --pairs 0 --epochs 1"),
    ));
    assert_eq!(outcome["models"][2]["workload_used"], 200);
    trainer(
        &server,
        &format!("{train} --queries 1 --epochs 80 --batch-size 16"),
    )
    .succeed();
    let query =
        r#"SELECT * FROM orders JOIN customers ON "Id" = customer WHERE region = 0 AND total < 70"#;
    let learned = connection.q_error(query);
    connection.run("SET monom.enabled = off");
    assert!(
        learned < 1.5 && connection.q_error(query) > 3.0,
        "{learned}"
    );
}

#[test]
fn score_gives_the_figures_of_monom_score_and_takes_predictions_beside_them() {
    let (server, mut connection) = shop();
    connection.run(&format!(
        "SELECT monom_train('orders', '{{total,tax}}', {OPTIONS})"
    ));
    let outcome = json(&mut trainer(
        &server,
        "score orders --queries 150 --pairs 50 --seed 3",
    ));
    let expected: Vec<String> = connection.column(
        "SELECT to_json(s)::text FROM monom_score('orders', queries => 150, pairs => 50, seed => 3) s",
    );
    assert_eq!(outcome["scores"].as_array().unwrap().len(), expected.len());
    for (estimator, expected) in expected.iter().enumerate() {
        for (name, value) in serde_json::from_str::<Value>(expected)
            .unwrap()
            .as_object()
            .unwrap()
        {
            let figure = &outcome["scores"][estimator][name];
            let is_near = figure
                .as_f64()
                .zip(value.as_f64())
                .is_some_and(|(a, b)| (a - b).abs() < 6e-4);
            assert!(is_near || figure == value, "{name}: {figure}, not {value}");
        }
    }

    write(&server, "q.sql", CORRELATED);
    write(
        &server,
        "mine.txt",
        (4.0 * connection.true_rows(CORRELATED)).to_string(),
    );
    let scored = json(&mut trainer(
        &server,
        "score orders --workload q.sql --predictions mine.txt",
    ));
    let worst = |estimator: usize| scored["scores"][estimator]["q_error_max"].as_f64().unwrap();
    assert!(
        worst(0) > 5.0 && worst(1) < 1.2 && worst(2) == 4.0,
        "{scored}"
    );
}

#[test]
fn ctrl_c_and_errors_leave_models_and_files_as_they_were() {
    let (server, mut connection) = shop();
    connection.run(&format!("SELECT monom_train_joins({OPTIONS})"));
    let before = exported(&mut connection, "orders");
    write(&server, "model", "from before");
    let mut watcher = server.connect(DATABASE);
    let mut wait_for = |sessions: i64, condition: &str| {
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'monom-trainer' AND {condition}"
        );
        wait_until(condition, || watcher.value::<i64>(&sql) == sessions);
    };

    for output in ["", "--output model"] {
        let child = start(&mut trainer(
            &server,
            &format!("train orders --queries 300 --epochs 10000 {output}"),
        ));
        wait_for(
            1,
            "state = 'idle in transaction' AND state_change < now() - interval '0.3 s'",
        );
        press_ctrl_c(child);
        wait_for(0, "true");
    }
    // Interrupt the trainer while it installs the model.
    connection.run("BEGIN; LOCK monom_internal.models IN SHARE MODE");
    let child = start(&mut trainer(
        &server,
        "train --joins --queries 100 --epochs 1",
    ));
    wait_for(
        1,
        "wait_event_type = 'Lock' AND query LIKE '%monom_import%'",
    );
    press_ctrl_c(child);
    wait_for(0, "true");
    connection.run("ROLLBACK");

    assert_fails_with(
        trainer(&server, "train orders --device cuda").env("CUDA_VISIBLE_DEVICES", ""),
        "no CUDA device",
    );
    let read_only = "-c default_transaction_read_only=on";
    assert_fails_with(
        trainer(&server, "train orders").env("PGOPTIONS", read_only),
        "read-only connection",
    );
    assert!(exported(&mut connection, "orders") == before);
    assert_eq!(
        (files(&server), read(&server, "model")),
        (vec!["model".to_owned()], "from before".to_owned())
    );
}
