//! `monom-trainer tune` and `report`.

use monom_pg_test::{Run, Server, wait_until};
use serde_json::Value;

use crate::support::trainer::*;

const SMALL: &str =
    "--hidden 8 --queries 200 --batch-size 64 --test-queries 100 --test-pairs 100 --threads 1";

fn results(server: &Server, name: &str) -> Value {
    serde_json::from_str(&read(server, name)).unwrap()
}

/// Returns each run's scores, which unlike its times must repeat exactly.
fn scores(server: &Server, name: &str) -> Vec<Value> {
    results(server, name)["runs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|run| run["test"].clone())
        .collect()
}

#[test]
fn one_command_runs_the_papers_grid_and_draws_every_figure() {
    let server = Server::start();
    server.create_plain_database(DATABASE).run(
        r#"CREATE TABLE "<script>" AS
           SELECT n % 50 AS "</svg><img>", '<b>' || n % 7 AS kind, n / 40 AS "a&b" FROM generate_series(1, 1000) n"#,
    );
    let tune = format!("tune \"<script>\" {SMALL} --epochs 2 --output r.json --report first.html");
    let outcome = json(&mut trainer(&server, &tune));
    let results = results(&server, "r.json");
    let runs = results["runs"].as_array().unwrap();
    let with_hidden = |hidden: u64| runs.iter().filter(move |run| run["hidden"] == hidden);
    assert_eq!(
        [4, 8, 16].map(|hidden| with_hidden(hidden).count()),
        [3, 1 + 5 * 2 * 4, 3]
    );
    assert!(
        runs.iter()
            .all(|run| run["history"].as_array().unwrap().len() == 2)
    );

    let measure = |run: &Value, name: &str| run["validation"][name].as_f64().unwrap();
    let best = with_hidden(8)
        .map(|run| measure(run, "q_error_median"))
        .fold(f64::MAX, f64::min);
    let accurate: Vec<_> = with_hidden(8)
        .filter(|run| measure(run, "q_error_median") <= 1.1 * best)
        .collect();
    let is_chosen = |run: &&&Value| {
        ["lambda", "distance", "c"]
            .iter()
            .all(|name| run[name] == outcome["chosen"][name])
    };
    let chosen = accurate
        .iter()
        .find(is_chosen)
        .expect("the chosen run is accurate");
    assert!(
        accurate
            .iter()
            .all(|run| measure(run, "monom") <= measure(chosen, "monom"))
    );

    trainer(&server, "report r.json --output second.html").succeed();
    let page = read(&server, "second.html");
    assert_eq!(page, read(&server, "first.html"));
    assert_eq!(page.matches("<h2>").count(), 7);
    // The opening table and that of every run each mark the chosen one.
    assert_eq!(page.matches(" (chosen)</td>").count(), 2);
    assert!(page.matches("<svg").count() >= 11 && page.contains("&lt;script&gt;"));
    for markup in ["<script", "<img", "<b>", "a&b", "href=", "src=", "NaN"] {
        assert!(!page.contains(markup), "{markup}");
    }

    // Whichever sweep is drawn, its column, query and values come from the table.
    let mut results = results;
    for sweep in results["sweeps"].as_array_mut().unwrap() {
        (sweep["column"], sweep["query"]) = ("<u>column".into(), "</pre><u>query".into());
        sweep["values"]
            .as_array_mut()
            .unwrap()
            .fill("</text><u>&".into());
    }
    results["options"]["columns"] = "<u>option".into();
    write(&server, "r.json", results.to_string());
    trainer(&server, "report r.json --output third.html").succeed();
    let page = read(&server, "third.html");
    assert!(!page.contains("<u>"));
    for text in ["column", "query", "&amp;", "option"] {
        assert!(page.contains(&format!("&lt;u&gt;{text}")), "{text}");
    }
}

#[test]
fn an_interrupted_experiment_resumes_to_the_same_results_on_the_same_rows_only() {
    let server = Server::start();
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(SHOP);
    let tune = |more: &str| trainer(&server, &format!("tune orders {SMALL} --epochs 6 {more}"));
    // The first grid is long enough to be caught in the middle.
    let lambdas: Vec<String> = (1..500).map(|lambda| lambda.to_string()).collect();
    let child = start(&mut tune(&format!(
        "--lambda {} --c 10 -o r.json",
        lambdas.join(",")
    )));
    wait_until("a run is saved", || {
        files(&server).contains(&"r.json".to_owned())
    });
    press_ctrl_c(child);
    assert_eq!(files(&server), ["r.json"]);
    let finished = scores(&server, "r.json").len();
    trainer(&server, "report r.json -o early.html").succeed();
    assert!(read(&server, "early.html").contains(&format!("Only {finished} of 1005 runs")));

    let grid = format!(
        "--lambda {} --c 10",
        lambdas[..finished.div_ceil(2) + 1].join(",")
    );
    assert_eq!(
        json(&mut tune(&format!("{grid} -o r.json")))["resumed"],
        finished
    );
    tune(&format!("{grid} -o whole.json")).succeed();
    assert_eq!(scores(&server, "r.json"), scores(&server, "whole.json"));

    let before = read(&server, "r.json");
    assert_fails_with(
        &mut tune("--seed 1 -o r.json"),
        "holds runs with other options",
    );
    connection.run("DELETE FROM orders WHERE total = 3");
    assert_fails_with(&mut tune("-o r.json"), "holds runs on other rows");
    assert_eq!(read(&server, "r.json"), before);
}

#[test]
fn the_printed_flags_make_train_repeat_the_chosen_run() {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    let arguments =
        format!("tune orders {SMALL} --epochs 2 --pairs 90 --seed -3 --lambda 3 --c 10 -o r.json");
    let tune = || {
        let mut command = trainer(&server, &arguments);
        command.arg("--columns=-tax, total, day > '2024-02-01'");
        command
    };
    let printed = tune().succeed().stdout;
    let (_, flags) = printed.trim_end().split_once("Chosen: ").unwrap();
    let outcome = json(&mut tune());
    let results = results(&server, "r.json");
    let is_chosen = |run: &&Value| {
        let mut setting = outcome["chosen"].as_object().unwrap().iter();
        setting.all(|(name, value)| run[name] == *value)
    };
    let chosen = results["runs"]
        .as_array()
        .unwrap()
        .iter()
        .find(is_chosen)
        .unwrap();

    let mut through_a_shell = server.command("sh", DATABASE);
    through_a_shell.args(["-c", &format!("\"$0\" train orders {flags} \"$@\"")]);
    through_a_shell.arg(trainer(&server, "").get_program());
    let mut from_json = trainer(&server, "train orders");
    from_json.args(
        outcome["flags"]
            .as_array()
            .unwrap()
            .iter()
            .map(|word| word.as_str().unwrap()),
    );
    for mut train in [through_a_shell, from_json] {
        let scores = &json(&mut train)["models"][0]["scores"][1];
        for (name, value) in chosen["validation"].as_object().unwrap() {
            assert_eq!(scores[name], *value, "{name} after {flags}");
        }
        let options: Value = connection
            .value::<String>("SELECT options::text FROM monom_models")
            .parse()
            .unwrap();
        for name in ["architecture", "epochs", "batch_size", "queries", "pairs"] {
            assert_eq!(options[name], results["options"][name], "{name}");
        }
        for (name, value) in outcome["chosen"].as_object().unwrap() {
            assert!(
                options[name] == *value
                    || options[name].as_f64() == value.as_f64().or(Some(f64::NAN)),
                "{name}"
            );
        }
    }
}

#[test]
fn train_and_tune_warn_of_a_model_that_is_worse_than_postgresql() {
    let server = Server::start();
    // PostgreSQL is right to take these columns to be independent.
    server.create_plain_database(DATABASE).run(
        "CREATE TABLE grid AS SELECT * FROM generate_series(1, 60) x, generate_series(1, 60) y; ANALYZE",
    );
    let warns = |arguments: &str| {
        let messages = trainer(&server, arguments).succeed().stderr;
        messages.contains("the model scores worse than PostgreSQL: its median Q-error is")
    };
    for (architecture, is_worse) in [("classic", true), ("monotone", false)] {
        let flags = format!(
            "--architecture {architecture} --hidden 2 --epochs 1 --queries 600 -o {architecture}"
        );
        assert_eq!(
            warns(&format!("train grid {flags}.model")),
            is_worse,
            "{architecture}"
        );
        let tune = format!("tune grid --lambda 0 --test-queries 200 --test-pairs 10 {flags}.json");
        assert_eq!(warns(&tune), is_worse, "{architecture}");
    }
}

#[test]
fn tune_runs_on_given_join_queries_and_finds_their_joins_without_foreign_keys() {
    let server = Server::start();
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(SHOP);
    for arguments in [
        "generate --joins --queries 200 -o light.csv",
        "generate --joins --preset full --queries 100 -o full.csv",
        "generate orders --queries 50 --pairs 0 -o table.csv",
    ] {
        trainer(&server, arguments).succeed();
    }
    connection.run("ALTER TABLE orders DROP CONSTRAINT orders_customer_fkey");
    let repeated = read(&server, "light.csv")
        .lines()
        .next()
        .unwrap()
        .to_owned();
    write(
        &server,
        "more.csv",
        format!("{repeated}\norders##total,<,7.5#\n"),
    );
    let tune = |more: &str| {
        let files = "--workload-pairs light.cmp --test-workload full.csv more.csv --test-workload-pairs full.cmp";
        trainer(
            &server,
            &format!("tune --joins {files} --hidden 8 --epochs 2 --lambda 1 --c 10 {more}"),
        )
    };
    for architecture in ["classic", "monotone"] {
        let more = format!(
            "--workload light.csv table.csv --architecture {architecture} -o - --report r.html"
        );
        let finished = tune(&more).succeed();
        assert!(
            finished.stderr.contains(
                "left out 1 of 102 test queries, with their pairs: they are also training queries"
            ),
            "{}",
            finished.stderr
        );
        let results: Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!(
            [&results["test_queries"], &results["test_pairs"]],
            [101, 110]
        );
        assert_eq!(results["tables"].as_array().unwrap().len(), 2);
        assert!(read(&server, "r.html").contains("A sweep of one predicate"));
    }

    let outcome = json(&mut tune("--workload light.csv -o r.json"));
    let mut train = trainer(&server, "train -o m");
    train.args(
        outcome["flags"]
            .as_array()
            .unwrap()
            .iter()
            .map(|word| word.as_str().unwrap()),
    );
    let repeated = json(&mut train)["models"][2]["scores"][1]["q_error_p75"].clone();
    let runs = results(&server, "r.json")["runs"].clone();
    assert!(
        runs.as_array()
            .unwrap()
            .iter()
            .any(|run| run["validation"]["q_error_p75"] == repeated)
    );

    for architecture in ["classic", "monotone"] {
        let files = "--workload light.csv table.csv --test-workload light.csv table.csv";
        let same = format!(
            "tune --joins {files} --architecture {architecture} --hidden 2 --epochs 1 --pairs 50 --test-pairs 0 -o same.json"
        );
        assert_fails_with(&mut trainer(&server, &same), "no test query is left");
    }
}

#[test]
fn successive_halving_gives_full_runs_only_to_the_best_and_they_are_the_grids_own() {
    let server = Server::start();
    server.create_plain_database(DATABASE).run(SHOP);
    let tune = |more: &str| {
        trainer(
            &server,
            &format!("tune orders {SMALL} --epochs 12 --lambda 0.1,10 {more}"),
        )
    };
    let outcome = json(&mut tune("--search halving -o r.json --report r.html"));
    let halved = results(&server, "r.json");
    let short = |epochs: u64| {
        halved["short_runs"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|run| run["epochs"] == epochs)
            .count()
    };
    assert_eq!((short(1), short(3), &outcome["runs"]), (16, 4, &2.into()));
    assert!(read(&server, "r.html").contains("The short runs of successive halving"));
    assert_eq!(json(&mut tune("--search halving -o r.json"))["resumed"], 2);
    assert_eq!(results(&server, "r.json"), halved);

    let finalist = scores(&server, "r.json").pop().unwrap();
    tune("-o grid.json").succeed();
    assert!(scores(&server, "grid.json").contains(&finalist));
}
