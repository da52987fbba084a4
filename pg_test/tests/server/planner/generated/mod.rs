//! On generated schemas and queries, monom's plan does not do several times the work of PostgreSQL's, and no node of it
//! costs less than returning its rows.

mod queries;
mod schema;

use monom_pg_test::{Connection, plan_nodes};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use crate::support::estimates::first_seed;
use crate::support::shop::server;

const QUERIES: usize = 150;
/// A plan may trade rows for buffers, as an index does. Pinning a buffer takes about as long as reading this many rows.
const ROWS_PER_BUFFER: f64 = 4.0;
const MAX_RATIO: f64 = 4.0;
/// About a millisecond's work, within which any plan is as good as another.
const GRACE_ROWS: f64 = 10_000.0;

fn number(node: &Value, field: &str) -> f64 {
    node[field].as_f64().unwrap_or(0.0)
}

fn run(db: &mut Connection, is_enabled: bool, query: &str) -> Value {
    db.run(&format!("SET monom.enabled = {is_enabled}"));
    let mut explained: Value =
        serde_json::from_str(&db.value::<String>(&format!("SELECT explained($q${query}$q$)")))
            .unwrap();
    explained[0]["Plan"].take()
}

/// Returns the rows that a plan's nodes have returned or removed, plus its buffers.
fn work(plan: &Value) -> f64 {
    let fields = [
        "Actual Rows",
        "Rows Removed by Filter",
        "Rows Removed by Join Filter",
        "Rows Removed by Index Recheck",
    ];
    let rows = |node: &Value| {
        fields.iter().map(|field| number(node, field)).sum::<f64>() * number(node, "Actual Loops")
    };
    let buffers = number(plan, "Shared Hit Blocks") + number(plan, "Shared Read Blocks");
    plan_nodes(plan).into_iter().map(rows).sum::<f64>() + ROWS_PER_BUFFER * buffers
}

/// Returns a scan or join that costs less than `cpu_tuple_cost` for each of its rows. An index scan under a limit is
/// left out, since it may be costed only for the part that is read.
fn undercosted_node(plan: &Value) -> Option<&Value> {
    let has_limit = plan_nodes(plan)
        .iter()
        .any(|node| node["Node Type"] == "Limit");
    let is_checked = |kind: &str| match kind {
        "Index Scan" | "Index Only Scan" => !has_limit,
        _ => [
            "Seq Scan",
            "Bitmap Heap Scan",
            "Nested Loop",
            "Hash Join",
            "Merge Join",
        ]
        .contains(&kind),
    };
    plan_nodes(plan).into_iter().find(|node| {
        is_checked(node["Node Type"].as_str().unwrap())
            && number(node, "Total Cost") + 0.02 < 0.01 * number(node, "Plan Rows")
    })
}

/// Prints a line for each node, with its cost, its estimated and actual rows, and its loops.
fn outline(node: &Value, depth: usize) -> String {
    let names = ["Node Type", "Alias", "Index Name"]
        .map(|field| node[field].as_str().unwrap_or(""))
        .join(" ");
    let numbers =
        ["Total Cost", "Plan Rows", "Actual Rows", "Actual Loops"].map(|field| number(node, field));
    let children = node["Plans"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|child| outline(child, depth + 1));
    format!(
        "{}{names} {numbers:?}\n{}",
        "  ".repeat(depth),
        children.collect::<String>()
    )
}

fn assert_no_slower_plans(seed: u64) {
    let random = &mut ChaCha8Rng::seed_from_u64(seed);
    let server = server(&[("jit", "off"), ("max_parallel_workers_per_gather", "0")]);
    let mut db = server.create_database("generated");
    schema::statements(random)
        .iter()
        .for_each(|sql| db.run(sql));
    db.run(
        "CREATE FUNCTION explained(query text, OUT plan text) LANGUAGE plpgsql AS
         $$ BEGIN EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) ' || query INTO plan; END $$",
    );
    let (mut failures, mut faster) = (Vec::new(), 0);
    for query in (0..QUERIES).map(|_| queries::draw(random)) {
        let [stock, ours] = [false, true].map(|is_enabled| run(&mut db, is_enabled, &query));
        assert_eq!(stock["Actual Rows"], ours["Actual Rows"], "{query}");
        faster += usize::from(work(&ours) < work(&stock));
        if work(&ours) > MAX_RATIO * work(&stock) + GRACE_ROWS {
            let [ours, stock] =
                [&ours, &stock].map(|plan| format!("work {}\n{}", work(plan), outline(plan, 1)));
            failures.push(format!("{query}\nmonom's {ours}PostgreSQL's {stock}"));
        }
        failures.extend(
            undercosted_node(&ours)
                .map(|node| format!("undercosted {}: {query}", node["Node Type"])),
        );
    }
    assert!(failures.is_empty(), "seed {seed}:\n{}", failures.join("\n"));
    assert!(faster > 0, "the models change no plan");
}

#[test]
fn no_plan_does_several_times_the_work_in_one_schema() {
    assert_no_slower_plans(2 * first_seed());
}

#[test]
fn no_plan_does_several_times_the_work_in_another_schema() {
    assert_no_slower_plans(2 * first_seed() + 1);
}
