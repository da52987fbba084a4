//! Sample evaluation: clauses of any other form are evaluated on a model's value sample or on a column's dictionary.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::{Estimates, QUICKLY};

/// Creates and trains `orders`. `id`, `made`, `changed`, `note`, `codes` and `detail` are unique to each row.
fn orders(server: &Server, rows: u32) -> Connection {
    let mut db = server.create_database("trials");
    db.run(&format!(
        "CREATE TYPE mood AS ENUM ('sad', 'glad');
         CREATE TABLE orders AS SELECT n AS id, n % 10 AS kind, nullif(n % 7, 3) AS due,
           n % 7 + (n % 10 = 0)::int AS shipped, (80 + n % 10 * 2)::numeric AS price, n % 200 AS list,
           ('Name ' || n % 50)::varchar(20) AS name, made, made + (n % 10 = 1)::int * interval '1 s' AS changed,
           CASE n % 10 WHEN 2 THEN 'Late ' ELSE 'fine ' END || left(md5(n::text), 8) AS note,
           ARRAY['tag' || n % 10, 'all'] AS tags, ARRAY[n, -n] AS codes,
           to_tsvector('simple', 'w' || n % 10 || ' v' || n % 3) AS words,
           (CASE n % 10 WHEN 4 THEN 'sad' ELSE 'glad' END)::mood AS mood,
           jsonb_strip_nulls(jsonb_build_object('id', n, 'wet', n % 10 < 5, 'size', jsonb_build_object('unit', 'u' || n % 5),
             'rare', CASE n % 10 WHEN 3 THEN n % 4 END)) AS detail
         FROM generate_series(1, {rows}) n, LATERAL (SELECT timestamptz '2020-01-01 00:00Z' + n * interval '7 min') at (made)"
    ));
    db.learn("orders");
    db
}

const CLAUSES: [&str; 36] = [
    "shipped = due",
    "due = shipped AND kind < 3",
    "shipped > due AND kind = 0",
    "shipped IS DISTINCT FROM due",
    "changed > made AND kind = 1",
    "changed = made AND kind IN (1, 2)",
    "price / nullif(list, 0) BETWEEN 0.8 AND 0.9",
    "list > 0 AND price / list BETWEEN 0.8 AND 0.9",
    "kind + 1 = 4 AND name = 'Name 3'",
    "made::date = '2020-01-03'",
    "'2020-01-04' >= made::date AND made::date <> '2020-01-02'",
    "extract(hour FROM made) < 6 AND kind < 5",
    "lower(name) = 'name 13' AND kind = 3",
    "coalesce(due, 9) = 9",
    "NOT (abs(due) > 1) OR kind = 2",
    "(abs(due) > 1) IS UNKNOWN",
    "coalesce(due, shipped) > 4",
    "mood::text = 'sad' AND kind = 4",
    "name ILIKE 'NAME 1%' AND kind = 1",
    "name ~ '3$' AND kind = 3",
    "note ILIKE '%LATE%' AND kind = 2",
    "note !~ '^f' OR kind = 5",
    "tags @> '{tag3}' AND kind = 3",
    "tags && '{tag3, tag4}' AND kind > 3",
    "'tag3' = ANY (tags) AND name = 'Name 3'",
    "words @@ to_tsquery('w3 & v1') AND kind = 3",
    "detail ->> 'wet' = 'true' AND kind < 5",
    "detail #>> '{size, unit}' = 'u1' AND kind = 1",
    "jsonb_extract_path_text(detail, 'size', 'unit') = 'u1' AND (detail -> 'wet')::boolean",
    "detail['size']['unit'] = '\"u2\"' AND kind = 2",
    "(detail ->> 'rare')::integer > 1 AND kind = 3",
    "(detail ->> 'id')::integer < 700",
    "detail @> '{\"wet\": true, \"size\": {\"unit\": \"u0\"}}' AND kind = 0",
    "NOT detail @> '{\"rare\": 1}'",
    "detail ? 'rare' AND kind = 3",
    "detail -> 'size' = '{\"unit\": \"u4\"}'",
];

#[test]
fn a_small_table_is_counted_exactly() {
    let server = Server::start();
    let mut db = orders(&server, 1500);
    for zone in ["UTC", "Asia/Kolkata"] {
        db.run(&format!("SET TimeZone = '{zone}'"));
        for test in CLAUSES {
            db.assert_exact(&format!("orders WHERE {test}"));
        }
    }
}

#[test]
fn estimates_for_a_large_table_are_close_and_monotone() {
    let server = Server::with_settings(&[("autovacuum", "off")]);
    let mut db = orders(&server, 40_000);
    let lookups = [
        "codes @> '{777}' AND kind < 9",
        "codes && '{777, -778, 12}'",
        "5 = ANY (codes)",
        "upper(note) = upper('fine ' || left(md5('1'), 8))",
    ];
    for test in CLAUSES.iter().chain(&lookups) {
        let source = format!("orders WHERE {test}");
        assert_eq!(
            db.fallback_reasons(&format!("SELECT FROM {source}")),
            [""; 0]
        );
        db.assert_near(&source);
    }

    let chains = [
        "shipped > due + 1|shipped > due|shipped >= due|shipped + 9 > due|true",
        "price / (list + 1) BETWEEN 0.9 AND 0.8|price / (list + 1) BETWEEN 0.8 AND 0.801|\
         price / (list + 1) BETWEEN 0.8 AND 0.9|price / (list + 1) >= 0.8|true",
        "note LIKE '%abcde%'|note LIKE '%abc%'|note LIKE '%ab%'|note LIKE '%a%'|true",
        "name ILIKE '%e 13'|name ~ '3$'|name ~ '3'|name ~ '3' OR kind = 1|true",
        "codes && '{5}'|codes && '{5, 6, 7}'|true",
        "made::date = '2020-01-03'|made::date BETWEEN '2020-01-03' AND '2020-02-01'|made::date > '2020-01-02'",
        "detail @> '{\"wet\": true, \"rare\": 1}'|detail ->> 'rare' = '1'|detail #>> '{rare}' IS NOT NULL",
        "kind = 0 AND id < 90|kind = 0 AND id < 9000|kind = 0|kind < 3|true",
    ];
    for change in [
        "SELECT",
        "INSERT INTO orders SELECT id + 40000, kind, due, shipped, price, list, 'New 3' FROM orders LIMIT 3000",
        "ANALYZE orders",
    ] {
        db.run(change);
        for chain in chains {
            for context in chains.iter().flat_map(|other| other.split('|').step_by(2)) {
                let source = |test| format!("orders WHERE ({context}) AND ({test})");
                let rows: Vec<_> = chain
                    .split('|')
                    .map(|test| db.unrounded_rows(&source(test)))
                    .collect();
                let rises = |tight: &f64, loose: &f64| *tight <= loose * (1.0 + 1e-12);
                assert!(rows.is_sorted_by(rises), "{rows:?} for {}", source(chain));
            }
        }
    }
    db.assert_near("orders WHERE id > 40000 AND shipped = due");
    db.assert_near("orders WHERE name ILIKE 'new%'");
}

#[test]
fn evaluated_clauses_see_new_rows_and_stay_monotone() {
    let server = Server::with_settings(&[("autovacuum", "off")]);
    let mut db = server.create_database("trials");
    let rows = |first: u32, last: u32, start: &str, word: &str| {
        format!(
            "SELECT n AS id, n % 4 AS kind, timestamptz '{start}' + (n - {first}) * interval '20 s' AS created,
                    '{word} ' || md5(n::text) AS note FROM generate_series({first}, {last}) n"
        )
    };
    let old = rows(1, 30_000, "2025-01-01", "ok");
    db.run(&format!(
        "CREATE TABLE plain AS {old}; CREATE INDEX ON plain (upper(note));
         CREATE TABLE few_values AS {old} LIMIT 4000;
         CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (id); CREATE TABLE past PARTITION OF parted FOR VALUES FROM (0) TO (30001);
         CREATE TABLE future PARTITION OF parted DEFAULT; INSERT INTO parted {old}"
    ));
    let today = "date_trunc('day', created) = '2025-04-01'";
    let chain = [
        format!("{today} AND kind = 1 AND note LIKE '%error a%'"),
        format!("{today} AND kind = 1 AND note LIKE '%error%'"),
        format!("{today} AND kind = 1"),
        format!("{today} AND kind < 9"),
        today.to_owned(),
        "date_trunc('day', created) <= '2025-04-01'".to_owned(),
    ];
    for table in ["plain", "few_values", "parted"] {
        db.learn(table);
        db.run(&format!(
            "INSERT INTO {table} {}",
            rows(30_001, 32_000, "2025-04-01", "error")
        ));
        for change in ["SELECT", &format!("ANALYZE {table}")] {
            db.run(change);
            for test in [
                &chain[2],
                today,
                "created + interval '1 day' > '2025-04-01'",
                "upper(note) LIKE '%ERROR%'",
            ] {
                db.assert_near(&format!("{table} WHERE {test}"));
            }
            db.assert_near(&format!(
                "{table} WHERE created > '2025-03-01' AND strpos(note, 'ok') = 0"
            ));
            let estimates = chain
                .each_ref()
                .map(|test| db.unrounded_rows(&format!("{table} WHERE {test}")));
            let rises = |tight: &f64, loose: &f64| *tight <= loose * (1.0 + 1e-9);
            assert!(estimates.is_sorted_by(rises), "{table}: {estimates:?}");
        }
    }
    db.run(&format!(
        "CREATE TABLE wordy AS SELECT repeat(note, 5) AS body FROM ({old}) old; SELECT monom_train('wordy', '{{body}}', {QUICKLY});
         INSERT INTO wordy SELECT repeat(note, 5) FROM ({}) new",
        rows(30_001, 32_000, "2025-04-01", "error")
    ));
    db.assert_near("wordy WHERE body LIKE '%error%'");

    db.run("BEGIN; LOCK plain");
    for test in [today, "kind % 3 = 1"] {
        db.assert_fallback(&format!("plain WHERE {test}"), "cannot be sampled");
    }
}

#[test]
fn only_harmless_code_is_evaluated_and_no_value_leaks() {
    let server = Server::start();
    let mut db = orders(&server, 1500);
    db.run(
        "CREATE FUNCTION loud(n integer) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
           AS $$BEGIN RAISE NOTICE 'saw %', n; RETURN true; END$$;
         CREATE DOMAIN checked AS integer CHECK (loud(VALUE));
         CREATE ROLE reader; GRANT SELECT (id, kind) ON orders TO reader",
    );
    // An error on a sampled value is not the user's, so it must not end the session either.
    db.run("SET exit_on_error = on");
    db.take_notices();
    for (test, reason) in [
        ("loud(kind + due)", "not run on a model's values"),
        ("kind::checked + 1 > due", "not run on a model's values"),
        (
            "cardinality(('{' || kind || '}')::checked[]) = 1",
            "not run on a model's values",
        ),
        (
            "has_table_privilege(name, 'SELECT')",
            "not run on a model's values",
        ),
        (
            "length(repeat(note, id)) > 5",
            "not run on a model's values",
        ),
        (
            "kind + random() > due",
            "not known when the query is planned",
        ),
        ("note::integer > 3", "raises errors"),
        ("note ~ ('(' || kind)", "not run on a model's values"),
        (
            "sqrt(exp(id + 2000.0)) > kind",
            "not run on a model's values",
        ),
        ("replace(note, name, note) > name", "too costly"),
    ] {
        db.assert_fallback(&format!("orders WHERE {test}"), reason);
    }
    db.assert_exact("orders WHERE list <> 0 AND 1000 / list > 10");
    db.plan("SELECT FROM orders WHERE numnode(plainto_tsquery('english', left(name, 0))) = 0");
    assert_eq!(db.take_notices(), []);
    let log = server.log();
    assert!(
        !log.contains("division by zero") && !log.contains("invalid input syntax"),
        "{log}"
    );
    db.run("RESET exit_on_error");
    assert_eq!(
        db.error("EXPLAIN SELECT FROM orders WHERE name ~ '('")
            .sqlstate,
        "2201B"
    );

    db.run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON orders USING (id < 9); SET ROLE reader");
    let reasons = db.fallback_reasons("SELECT FROM orders WHERE id % 10 = kind");
    assert!(
        reasons.len() == 2 && reasons.iter().all(|why| why.contains("hide")),
        "{reasons:?}"
    );
}
