//! Draws three joined tables with the same columns, each with its own skew, physical order and indexes.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::support::estimates::QUICKLY;

/// Each table's name and rows. The `owner` of every table refers to the `id` of the first.
pub const TABLES: [(&str, u32); 3] = [("owners", 3000), ("items", 30_000), ("events", 12_000)];

const INDEXES: [&str; 14] = [
    "(owner)",
    "(owner, day)",
    "USING hash (owner)",
    "(day)",
    "(day DESC, id)",
    "USING brin (day)",
    "(kind, day)",
    "(family)",
    "(kind, id) WHERE state = 'waiting'",
    "(day) WHERE NOT flag",
    "(lower(name))",
    "USING gin (tags)",
    "USING gist (span)",
    "USING spgist (name)",
];

/// Returns the statements that create, analyse and train the tables.
pub fn statements(random: &mut ChaCha8Rng) -> Vec<String> {
    let mut all = vec![format!(
        "ALTER DATABASE generated SET random_page_cost = {}; SET random_page_cost = {0}",
        [1.1, 4.0].choose(random).unwrap()
    )];
    for (table, rows) in TABLES {
        let mut uniform = || {
            format!(
                "(abs(hashint4(n + {})) / 2147483648.0)",
                random.random_range(0..1_000_000_000)
            )
        };
        let [owner, kind, tag, other] = [(); 4].map(|()| uniform());
        let mut one_of = |choices: &[&str]| choices.choose(random).unwrap().to_string();
        let skew = one_of(&["1", "2", "4"]);
        let used_owners = one_of(&["300", "3000"]);
        let is_waiting = one_of(&["day >= 350", "day < 10", "n % 40 = 0"]);
        let is_flagged = one_of(&["day < 300 AND n % 500 > 0", "kind < 15", "n % 20 > 0"]);
        let order = one_of(&["n", "n", "owner, n", "hashint4(n)"]);
        // ANALYZE reads all of a table of up to 30,000 rows, so PostgreSQL's plans do not vary from run to run.
        all.push(format!(
            "CREATE TABLE {table} AS
             SELECT n AS id, owner, day, kind, kind / 2 + n % 2 AS family, {is_flagged} AS flag,
                    CASE WHEN {is_waiting} THEN 'waiting' ELSE 'done' END AS state,
                    ARRAY[floor(2000 * {tag} ^ 3)::int, 2000 + day / 10] AS tags, int4range(day, day + 1 + n % 5) AS span,
                    'Name ' || floor(5000 * {other} ^ 2) AS name
             FROM (SELECT n, 1 + floor({used_owners} * {owner} ^ {skew})::int AS owner, n * 365 / {rows} AS day,
                          floor(40 * {kind} ^ 3)::int AS kind FROM generate_series(1, {rows}) n) drawn
             ORDER BY {order};
             ALTER TABLE {table} ADD PRIMARY KEY (id)"
        ));
        let indexes = INDEXES.iter().filter(|_| random.random_bool(0.5));
        all.extend(indexes.map(|index| format!("CREATE INDEX ON {table} {index}")));
        all.push(format!("VACUUM ANALYZE {table}"));
    }
    all.push(format!("SELECT monom_train_joins(ARRAY['items.owner = owners.id', 'events.owner = owners.id'], {QUICKLY})"));
    all
}
