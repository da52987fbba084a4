//! Sample evaluation runs only functions on the allow-list, and only where one evaluation is sure to be short.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::Estimates;

const NOT_LISTED: &str = "not run on a model's values";
const TOO_COSTLY: &str = "too costly";

fn database(server: &Server) -> Connection {
    let mut db = server.create_database("listed");
    db.run(
        "CREATE TABLE t AS SELECT n AS id, n / 7.0 AS price, 'word ' || n % 9 AS w, (n % 5)::text AS digits,
           to_jsonb('word ' || n % 9) AS doc FROM generate_series(1, 200) n",
    );
    db.learn("t");
    db
}

#[test]
fn clauses_that_could_run_long_or_reach_other_code_fall_back() {
    let server = Server::start();
    let mut db = database(&server);
    let nested = |times: usize, call: &str| {
        (0..times).fold("w".to_owned(), |inner, _| call.replace("{}", &inner))
    };
    db.run(
        "CREATE TEXT SEARCH DICTIONARY own (TEMPLATE = simple); CREATE TEXT SEARCH CONFIGURATION own (COPY = simple);
         ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH own",
    );
    for (test, reason) in [
        (
            r#"jsonb_path_exists(doc, '$ ? (@ like_regex "^(\\w*)\\1$")')"#,
            NOT_LISTED,
        ),
        ("doc @? '$.**.**'", NOT_LISTED),
        (r"w ~ '(.*)\1'", NOT_LISTED),
        ("lower(w) SIMILAR TO '(a{40}){40}'", NOT_LISTED),
        ("w ~ '(?=(?!a).*)b'", NOT_LISTED),
        ("lower(w) ~ '((a{40}){40})'", NOT_LISTED),
        (r"regexp_like(w, repeat('(\y|\Y|^|$|a)*', 10))", NOT_LISTED),
        (r"regexp_like(w, '((.?){2 5 5}){9}x', 'x')", NOT_LISTED),
        ("strpos(w, current_schema) > 0", NOT_LISTED),
        (r"w ~ ANY ('{a, (.)\\1}')", NOT_LISTED),
        ("substring(w FROM '(a*)(a*)(a*)') = 'a'", NOT_LISTED),
        ("regexp_replace(w, w, '') = 'a'", NOT_LISTED),
        ("power(price, price) > 1", NOT_LISTED),
        ("round(price, id) > 1", NOT_LISTED),
        ("length(convert_to(w, 'LATIN1')) = 1", NOT_LISTED),
        ("to_json(w)::text = 'a'", NOT_LISTED),
        ("w::regclass IS NULL", NOT_LISTED),
        ("to_tsvector('own', w) @@ 'word'", NOT_LISTED),
        ("w::char(10000000) = 'a'", TOO_COSTLY),
        (
            "(digits::numeric + 1) * (digits::numeric + 1) > 1",
            TOO_COSTLY,
        ),
        ("price * 1e100000 * 1e10000 > id", TOO_COSTLY),
        (
            &format!("{} = 'a'", nested(4, "replace({}, 'w', 'wwwwwwwwww')")),
            TOO_COSTLY,
        ),
        (
            &format!("{} = 'a'", nested(30, "ARRAY[{}]::text")),
            TOO_COSTLY,
        ),
        ("('[1e131071]'::jsonb || doc) ->> 0 = w", TOO_COSTLY),
        ("('{1e65000}'::numeric[])[id] > 1", TOO_COSTLY),
        ("digits::jsonb ->> 0 = w", TOO_COSTLY),
        (
            "array_position(array_fill('a'::bpchar, '{1500}'), w::char(200000)) > 0",
            TOO_COSTLY,
        ),
        (
            "w::char(200000) = ANY (array_fill('a'::bpchar, '{1500}'))",
            TOO_COSTLY,
        ),
        ("strpos(repeat('z', 100000), w) > 0", TOO_COSTLY),
        ("id + 1 = ANY (array_fill(1, '{20000}'))", TOO_COSTLY),
    ] {
        db.assert_fallback(&format!("t WHERE {test}"), reason);
    }
    db.run("SET default_text_search_config = own");
    db.assert_fallback("t WHERE w @@ 'word'::tsquery", NOT_LISTED);
}

#[test]
fn everyday_expressions_are_evaluated() {
    let server = Server::start();
    let mut db = database(&server);
    for test in [
        "round(price, 1) * round(price, 2) > 50",
        "digits::numeric * price > 20",
        "digits::numeric + right(w, 1)::numeric > 6",
        "sqrt(id) < ln(id) + 2",
        "replace(replace(w, ' ', ''), 'o', '0') = 'w0rd3'",
        r"regexp_replace(w, '\D', '', 'g') = digits",
        r"w ~* '^[a-z]{4} (3|4){1,2}$'",
        r"lower(w) ~ '(^| )\m3($|,)'",
        "substring(w FROM 6 FOR 1) = digits AND substring(w FROM '[0-3]') IS NOT NULL",
        "split_part(w, ' ', 2) = btrim(digits) OR concat_ws('-', w, id) LIKE '%-1_'",
        "digits = ANY (string_to_array(w, ' '))",
        "to_tsvector('english', w) @@ plainto_tsquery('english', 'words 3')",
        "to_char(date '2025-01-01' + id, 'YYYY-MM') = '2025-03'",
        "point(id, price) <@ box '(0,0),(50,5)'",
        "greatest(id % 10, length(w)) = 7 AND (w::char(3), id) > ('wor', 9)",
        "w || id = 'word 33'",
    ] {
        db.assert_exact(&format!("t WHERE {test}"));
    }
}

#[test]
fn a_huge_numeric_in_a_new_row_is_not_evaluated() {
    let server = Server::start();
    let mut db = database(&server);
    db.run("INSERT INTO t SELECT n, 1e65000, '', '', '1e65000' FROM generate_series(201, 230) n");
    for test in ["price * id > 1e9", "length(doc #>> '{}') > 100 + id"] {
        assert!(
            db.planned_rows(&format!("SELECT FROM t WHERE {test}")) < 3.0,
            "{test}"
        );
    }
}
