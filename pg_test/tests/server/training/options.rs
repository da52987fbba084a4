//! The paper's options in SQL: the classic network, the regulariser, workloads and devices.

use monom_pg_test::{Connection, Run, Server};
use serde_json::Value;

use crate::support::trainer::*;

const CLASSIC: &str = "architecture => 'classic', hidden => 16, queries => 600, batch_size => 32";

fn shop(server: &Server) -> Connection {
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    connection
}

#[test]
fn the_planner_serves_a_classic_network_as_it_is() {
    let server = Server::start();
    let mut connection = shop(&server);
    connection.run(&format!(
        "SELECT monom_train('orders', {CLASSIC}, epochs => 10, lambda => 0)"
    ));
    // `tune` fits the same network, and records its outputs for some queries.
    let tune =
        "tune orders --hidden 16 --queries 600 --epochs 10 --batch-size 32 --lambda 0 -o r.json";
    trainer(&server, &format!("{tune} --test-queries 50 --test-pairs 1")).succeed();
    let results: Value = serde_json::from_str(&read(&server, "r.json")).unwrap();
    let sweeps = results["sweeps"].as_array().unwrap();
    assert!(sweeps.len() >= 10);
    let mut fresh = server.connect(DATABASE);
    let all_outputs = results["runs"][0]["test"]["sweeps"].as_array().unwrap();
    for (sweep, outputs) in sweeps.iter().zip(all_outputs) {
        let query = sweep["query"].as_str().unwrap().replace("COUNT(*)", "*");
        let outputs = outputs.as_array().unwrap();
        let output = outputs.last().and_then(Value::as_f64).unwrap();
        let planned = fresh.planned_rows(&query);
        assert!(
            (planned - output).abs() <= 0.51,
            "{query}: {planned}, not {output}"
        );
    }
}

#[test]
fn the_regulariser_removes_violations_and_the_history_shows_both_parts_fall() {
    let server = Server::start();
    let mut connection = shop(&server);
    connection.run(
        "CREATE TABLE noise AS SELECT hashint4(n) & 63 AS a, hashint4(-n) & 63 AS b, hashint4(3 * n + 1) & 63 AS c,
           hashint4(5 * n + 2) & 63 AS d, hashint4(7 * n + 3) & 63 AS e FROM generate_series(1, 5000) n",
    );
    let [without, with] = [0, 3].map(|lambda| {
        let train = format!(
            "monom_train('noise', {CLASSIC}, epochs => 30, pairs => 4000, lambda => {lambda})"
        );
        connection.value::<f64>(&format!("SELECT 1 - monom FROM {train}"))
    });
    assert!(with < without / 2.0, "{with} against {without}");

    let history = connection
        .query("SELECT * FROM monom_history('noise')", &[])
        .unwrap();
    let epochs: Vec<i32> = history.iter().map(|row| row.get("epoch")).collect();
    assert_eq!(epochs, Vec::from_iter(1..=30));
    for part in ["training", "validation"] {
        let of =
            |epoch: usize, name: &str| history[epoch].get::<_, f64>(&*format!("{part}_{name}"));
        for (epoch, row) in history.iter().enumerate() {
            let sum = of(epoch, "q_error") + 3.0 * of(epoch, "regulariser");
            assert!((of(epoch, "loss") - sum).abs() < 1e-9 && row.get::<_, f64>("seconds") > 0.0);
        }
        assert!(
            of(29, "q_error") < of(0, "q_error") && of(29, "regulariser") < of(0, "regulariser"),
            "{part}"
        );
    }
    connection.run(&format!(
        "SELECT monom_train('noise', {CLASSIC}, epochs => 1, pairs => 0)"
    ));
    let mut notices = connection.take_notices();
    notices.retain(|notice| notice.message.contains("no pairs"));
    assert_eq!(notices.len(), 1);
    let error = connection.error("SELECT monom_history('customers')");
    assert!(error.message.contains("has no model"));
}

#[test]
fn a_workload_is_parsed_and_never_run_and_its_usable_queries_are_counted() {
    let server = Server::start();
    let mut connection = shop(&server);
    connection.run(
        "CREATE FUNCTION alarm() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'alarm'; RETURN 1; END $$",
    );
    let workload = [
        "SELECT alarm() FROM orders WHERE total < 10 AND tax < 1 ORDER BY alarm()",
        "select count(*) from public.ORDERS o where o.day between '2024-01-05' and '2024-02-01' and tax is null;",
        "SELECT 1 FROM orders WHERE total IN (1, 2) OR customer > 150.5",
        "SELECT 1 FROM orders WHERE total < alarm()",
        "SELECT 1 FROM orders WHERE alarm() = 1",
        "SELECT 1 FROM orders WHERE day = '1''::date OR alarm() = 1 --'",
        "SELECT 1 FROM orders; SELECT alarm()",
        "DELETE FROM orders",
        "SELECT 1 FROM customers",
        "",
    ];
    let train = "SELECT workload_used FROM monom_train('orders', workload => $1, queries => $2, epochs => 2)";
    for generated in [100, 0] {
        let trained = connection.query_one(train, &[&&workload[..], &generated]);
        assert_eq!(trained.unwrap().get::<_, i32>("workload_used"), 4);
    }
    let score = "SELECT q_error_max FROM monom_score('orders', $1, pairs => 0) WHERE estimator = 'postgres'";
    let scored: f64 = connection
        .query_one(score, &[&vec![workload[0], workload[3]]])
        .unwrap()
        .get(0);
    let notices: Vec<String> = connection
        .take_notices()
        .into_iter()
        .map(|notice| notice.message)
        .collect();
    assert!(
        notices
            .iter()
            .any(|notice| notice.starts_with("4 of 11 workload queries are usable; query 4")),
        "{notices:?}"
    );
    assert!(
        notices
            .iter()
            .any(|notice| notice.starts_with("1 of 2 workload queries")),
        "{notices:?}"
    );
    assert!(!notices.contains(&"alarm".to_owned()));
    assert_eq!(connection.value::<i64>("SELECT count(*) FROM orders"), 3000);
    connection.run("SET monom.enabled = off");
    assert!(
        (scored - connection.q_error("SELECT * FROM orders WHERE total < 10 AND tax < 1")).abs()
            < 1e-3
    );

    for function in ["monom_train", "monom_score"] {
        let error = connection.error(&format!(
            "SELECT {function}('orders', workload => '{{nonsense}}', queries => 0)"
        ));
        assert!(error.message.contains("no usable query"), "{error:?}");
    }
}

#[test]
fn without_a_gpu_auto_trains_on_the_cpu_and_cuda_is_an_error() {
    let server = Server::start();
    shop(&server);
    server.stop();
    let mut start = server.server_command("pg_ctl");
    start
        .env("CUDA_VISIBLE_DEVICES", "")
        .args(["start", "--log", "log"])
        .succeed();
    let mut connection = server.connect(DATABASE);
    connection.run("SELECT monom_train('orders', device => 'auto', queries => 100, epochs => 1)");
    let error = connection.error("SELECT monom_train('orders', device => 'cuda')");
    assert_eq!(
        (&*error.sqlstate, &*error.message),
        ("0A000", "no CUDA device is available")
    );
    assert!(!error.detail.is_empty() && error.hint.contains("'cpu'"));
    assert_eq!(
        connection.value::<String>("SELECT options->>'device' FROM monom_models"),
        "auto"
    );
}
