//! Draws queries on the generated tables: scans, joins of every type, subqueries, groupings, limits and row locks.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

fn one_of(random: &mut ChaCha8Rng, choices: &[String]) -> String {
    choices.choose(random).unwrap().clone()
}

fn clause(random: &mut ChaCha8Rng, t: &str) -> String {
    let (day, kind) = (random.random_range(0..365), random.random_range(0..40));
    let (days, tag) = (random.random_range(0..60), random.random_range(0..2100));
    let name = random.random_range(0..6000);
    let choices = [
        format!("{t}.day BETWEEN {day} AND {day} + {days}"),
        format!("{t}.day < {day}"),
        format!("{t}.day > {day}"),
        format!("{t}.kind = {kind}"),
        format!("{t}.kind = {kind} AND {t}.family = {}", kind / 2),
        format!("{t}.kind < {kind}"),
        format!("({t}.kind = {kind} OR {t}.day = {day})"),
        format!("{t}.state = 'waiting'"),
        format!("NOT {t}.flag"),
        format!("{t}.tags @> ARRAY[{tag}]"),
        format!("{t}.tags && ARRAY[{}, {tag}]", 2000 + day / 10),
        format!("{t}.span && int4range({day}, {day} + 3)"),
        format!("lower({t}.name) = 'name {name}'"),
        format!("{t}.name ILIKE '%E {name}%'"),
        format!("{t}.name LIKE 'Name {kind}%'"),
    ];
    one_of(random, &choices)
}

/// Returns a filter of `least` to two clauses on the table with alias `t`.
fn filter(random: &mut ChaCha8Rng, t: &str, least: usize) -> String {
    let clauses = (0..random.random_range(least..=2)).map(|_| clause(random, t));
    clauses
        .reduce(|all, next| format!("{all} AND {next}"))
        .unwrap_or_else(|| "true".to_owned())
}

pub fn draw(random: &mut ChaCha8Rng) -> String {
    let [x, y] = *[["items", "events"], ["events", "items"]]
        .choose(random)
        .unwrap();
    let (a, b, o) = (
        filter(random, "a", 1),
        filter(random, "b", 1),
        filter(random, "o", 0),
    );
    let limit = [1, 10, 100].choose(random).unwrap();
    let order = ["id", "id DESC", "day", "day DESC"].choose(random).unwrap();
    let not = ["", "NOT"].choose(random).unwrap();
    // Joins of the two large tables are kept small, since their keys may be very skewed.
    let few = format!("a.kind = {}", random.random_range(10..40));
    let choices = [
        format!("SELECT * FROM {x} a WHERE {a}"),
        format!("SELECT * FROM {x} a WHERE {a} LIMIT {limit}"),
        format!("SELECT * FROM {x} a WHERE {a} ORDER BY {order} LIMIT {limit}"),
        format!(
            "SELECT * FROM {x} a WHERE {a} AND state = 'waiting' ORDER BY {order} LIMIT {limit} FOR UPDATE SKIP LOCKED"
        ),
        format!("SELECT max(day) FROM {x} a WHERE {a}"),
        format!("SELECT count(*) FROM owners o JOIN {x} a ON a.owner = o.id WHERE {o} AND {a}"),
        format!(
            "SELECT * FROM owners o JOIN {x} a ON a.owner = o.id WHERE {o} AND {a} ORDER BY a.{order} LIMIT {limit}"
        ),
        format!("SELECT count(*) FROM {x} a JOIN {y} b USING (owner) WHERE {few} AND {a} AND {b}"),
        format!(
            "SELECT count(*) FROM owners o JOIN {x} a ON a.owner = o.id JOIN {y} b ON b.owner = o.id WHERE {o} AND {few} AND {b}"
        ),
        format!(
            "SELECT count(b.id) FROM {x} a LEFT JOIN {y} b ON b.owner = a.owner AND {b} WHERE {few} AND {a}"
        ),
        format!(
            "SELECT o.id FROM owners o LEFT JOIN {x} a ON a.owner = o.id AND {a} WHERE {o} AND a.id IS NULL"
        ),
        format!(
            "SELECT o.id FROM owners o WHERE {o} AND {not} EXISTS (SELECT FROM {x} a WHERE a.owner = o.id AND {a})"
        ),
        format!(
            "SELECT o.id FROM owners o WHERE {o} AND (o.kind = 0 OR EXISTS (SELECT FROM {x} a WHERE a.owner = o.id AND {a}))"
        ),
        format!(
            "SELECT * FROM owners o, LATERAL (SELECT FROM {x} a WHERE a.owner = o.id AND {a} ORDER BY {order} LIMIT 1) a WHERE o.id % 100 = 7"
        ),
        format!(
            "SELECT (SELECT count(*) FROM {x} a WHERE a.owner = b.owner AND {a}) FROM {y} b WHERE b.id % 1000 = 7"
        ),
        format!(
            "SELECT o.kind, a.family, count(*) FROM owners o JOIN {x} a ON a.owner = o.id WHERE {o} AND {a} GROUP BY 1, 2"
        ),
        format!(
            "SELECT owner FROM {x} a WHERE {a} GROUP BY owner HAVING max(day) < 200 ORDER BY owner LIMIT {limit}"
        ),
        format!("SELECT DISTINCT kind, family FROM {x} a WHERE {a} ORDER BY kind LIMIT {limit}"),
    ];
    one_of(random, &choices)
}
