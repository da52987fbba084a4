//! The rows that an encoded predicate selects are the rows that PostgreSQL selects. A model counts a
//! table of up to 4096 rows exactly, so on random tables its estimates must equal `count(*)`.

use monom_pg_test::Server;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::estimates::{Estimates, first_seed, quoted};

const ROUNDS: u64 = 2;
const COLUMNS: usize = 6;
const PREDICATES: usize = 200;

const TEXTS: &str = "| |a|a |A|ab|abc|aB|a%|a_c|a\\|b|B|ä|äb|z|Z|o'k|日本|日|10|9";
const FLOATS: &str = "-Infinity|-1e30|-2.5|-0|0|1e-30|0.1|0.5|1|2|16777216|1e30|Infinity|NaN";
const STAMPS: &str = "-infinity|0044-03-15 BC|1999-12-31 23:59:59.999999|2000-01-01|2024-03-10|2024-03-10 03:30|\
                      2024-11-03|2024-11-03 01:30|9999-01-01|9999-01-01 00:00:00.000001|infinity";

/// Each column type to test, its values separated by `|`, and other types that constants may have.
const TYPES: &[(&str, &str, &[&str])] = &[
    (
        "smallint",
        "-32768|-1|0|1|2|3|7|100|32767",
        &["integer", "bigint", "numeric + 0.5", "float8", "float4"],
    ),
    (
        "integer",
        "-2147483648|-5|0|1|2|3|40000|2147483647",
        &["bigint * 2", "numeric", "numeric + 1e-20", "float8 / 2"],
    ),
    (
        "bigint",
        "-9223372036854775808|-1|0|5|9007199254740992|9007199254740993|9007199254740994|9223372036854775807",
        &["numeric", "numeric - 0.5"],
    ),
    ("float4", FLOATS, &["float8", "numeric"]),
    ("float8", FLOATS, &["float4", "numeric"]),
    (
        "numeric",
        "-Infinity|-1|0|0.00|1|1.0|2.5|1e30|Infinity|NaN",
        &["float8", "float4"],
    ),
    (
        "numeric",
        "0|1|1.00000000000000000001|1.00000000000000000002|9007199254740993",
        &["numeric::bigint"],
    ),
    (
        "positive",
        "1|2|3|5|8|13|21",
        &["integer", "bigint - 2", "numeric / 2"],
    ),
    ("money", "-1.50|0|0.01|3|1000", &[]),
    ("boolean", "true|false", &[]),
    ("text", TEXTS, &["varchar"]),
    ("varchar(9)", TEXTS, &["text"]),
    ("char(4)", TEXTS, &["varchar", "bpchar"]),
    ("name", TEXTS, &["text"]),
    ("text COLLATE \"en-x-icu\"", TEXTS, &[]),
    ("text COLLATE caseless", TEXTS, &[]),
    ("citext", TEXTS, &[]),
    ("\"char\"", "a|b|A|z|0", &[]),
    ("bytea", "\\x|\\x00|\\x0000|\\x01|\\x7f|\\x80|\\xff", &[]),
    ("date", STAMPS, &["timestamp", "timestamptz"]),
    ("timestamp", STAMPS, &["date", "timestamptz"]),
    ("timestamptz", STAMPS, &["date", "timestamp"]),
    (
        "time",
        "00:00|00:00:00.000001|09:30|12:00|23:59:59|24:00",
        &[],
    ),
    (
        "timetz",
        "00:00+00|01:00+01|09:30-08|12:00+00|23:00+14",
        &[],
    ),
    (
        "interval",
        "-1 year|-1 day +1 hour|0|1 second|24 hours|1 day|30 days|1 month|1 year",
        &[],
    ),
    (
        "uuid",
        "00000000000000000000000000000000|00000000000000000000000000000001|7fffffffffffffff0000000000000000|\
         80000000000000000000000000000000|80000000000000010000000000000000|ffffffffffffffffffffffffffffffff",
        &[],
    ),
    ("mood", "sad|so so|ok|happy|Ecstatic", &[]),
    (
        "inet",
        "10.0.0.0/8|10.0.0.1|10.0.0.2|192.168.0.1|::1|2001:db8::1",
        &[],
    ),
    ("bit varying", "|0|00|01|1|101", &[]),
    ("integer[]", "{}|{1}|{1,2}|{1,NULL}|{2}|{{1},{2}}", &[]),
    ("int4range", "empty|[1,2)|[1,5)|(,3)|[2,)|(,)", &[]),
    (
        "jsonb",
        "null|1|1.0|\"a\"|true|[]|[1]|{\"a\": 1}|{\"a\": \"b\"}",
        &[],
    ),
    ("pair", "(1,a)|(1,b)|(2,a)|(,a)|(1,)|(,)", &[]),
];

#[derive(Clone, Copy)]
struct Column {
    index: usize,
    declared: &'static str,
    values: &'static str,
    others: &'static [&'static str],
}

impl Column {
    /// Returns the column's type without its collation, as a cast needs it.
    fn type_name(&self) -> &'static str {
        self.declared.split(" COLLATE").next().unwrap()
    }

    fn literals(&self) -> Vec<String> {
        self.values.split('|').map(quoted).collect()
    }

    /// Draws a constant: mostly of the column's type, sometimes of another, and now and then NULL.
    fn constant(&self, random: &mut ChaCha8Rng) -> String {
        let literal = self.literals().choose(random).unwrap().clone();
        match self.others.choose(random) {
            _ if random.random_bool(0.03) => format!("NULL::{}", self.type_name()),
            Some(other) if random.random_bool(0.4) => format!("({literal}::{other})"),
            _ => format!("{literal}::{}", self.type_name()),
        }
    }

    fn predicate(&self, random: &mut ChaCha8Rng) -> String {
        let name = format!("c{}", self.index);
        let op = *["<", "<=", "=", "<>", ">=", ">"].choose(random).unwrap();
        let not = if random.random() { "NOT" } else { "" };
        let [a, b] = [(); 2].map(|()| self.constant(random));
        let same_type = format!(
            "{}::{}",
            self.literals().choose(random).unwrap(),
            self.type_name()
        );
        let has_like =
            ["text", "varchar(9)", "char(4)", "text COLLATE \"en-x-icu\""].contains(&self.declared);
        match (random.random_range(0..12), self.type_name()) {
            (0..6, "boolean") => format!("{not} {name}"),
            (0, _) => format!("{a} {op} {name}"),
            (1, _) => format!("{name} {not} BETWEEN {a} AND {b}"),
            (2, _) => format!("{name} IS {not} DISTINCT FROM {a}"),
            // For a composite, IS NULL asks about its fields; and there are no arrays of arrays.
            (_, "pair" | "integer[]") => format!("{name} {op} {a}"),
            (3, _) => format!("{name} IS {not} NULL"),
            (4 | 5, _) => format!("{name} {not} IN ({a}, {b}, {same_type})"),
            (6, _) => format!(
                "{name} {op} {} (ARRAY[{same_type}, {a}])",
                ["ANY", "ALL"].choose(random).unwrap()
            ),
            (7..10, _) if has_like => {
                let patterns = [
                    "a%", "ab%%", "ä%", "日%", "a\\%%", "a\\_c", "a", "a %", "%", "q%", "a\\\\%",
                ];
                format!(
                    "{name} {not} LIKE {}",
                    quoted(patterns.choose(random).unwrap())
                )
            }
            (10, _) if has_like && !self.declared.contains("COLLATE") => {
                let tests = ["LIKE '%b%'", "ILIKE 'A_'", "~ '^a|c$'", "|| 'x' > 'ab'"];
                format!("{not} {name} {}", tests.choose(random).unwrap())
            }
            (10, "integer" | "bigint" | "numeric" | "date" | "mood") => {
                format!("coalesce({name}, {same_type}) {op} {same_type}")
            }
            _ => format!("{name} {op} {a}"),
        }
    }
}

/// Restricts columns to constants that need no stable cast or domain check. Under IS UNKNOWN PostgreSQL evaluates
/// neither while planning, so monom must not.
fn with_plain_constants(columns: &[Column]) -> Vec<Column> {
    let plain = columns
        .iter()
        .filter(|column| column.declared != "positive");
    plain
        .map(|&column| Column {
            others: &[],
            ..column
        })
        .collect()
}

/// Draws a condition with up to `depth` levels of AND and OR.
fn condition(columns: &[Column], depth: u32, random: &mut ChaCha8Rng) -> String {
    if depth == 0 || random.random_bool(0.25) {
        return columns.choose(random).unwrap().predicate(random);
    }
    let [left, right] = [(); 2].map(|()| condition(columns, depth - 1, random));
    let both = format!(
        "({left}) {} ({right})",
        ["AND", "OR"].choose(random).unwrap()
    );
    match random.random_range(0..8) {
        0 => format!("NOT ({both})"),
        1 => format!(
            "({both}) IS {}",
            ["TRUE", "NOT TRUE", "FALSE", "NOT FALSE"]
                .choose(random)
                .unwrap()
        ),
        2 => format!(
            "({}) IS {}",
            condition(&with_plain_constants(columns), depth - 1, random),
            ["UNKNOWN", "NOT UNKNOWN"].choose(random).unwrap()
        ),
        _ => both,
    }
}

/// Draws a VALUES list. A quarter of each column's values are omitted, so that constants also fall between values.
fn rows(columns: &[Column], random: &mut ChaCha8Rng) -> String {
    let present = |column: &Column| {
        let mut values = column.literals();
        values.shuffle(random);
        values.truncate(values.len() - values.len() / 4);
        values.extend(random.random_bool(0.8).then(|| "NULL".to_owned()));
        values
    };
    let pools: Vec<Vec<String>> = columns.iter().map(present).collect();
    let rows = (0..random.random_range(30..400)).map(|_| {
        let values: Vec<&str> = pools
            .iter()
            .map(|pool| pool.choose(random).unwrap().as_str())
            .collect();
        format!("({})", values.join(", "))
    });
    rows.collect::<Vec<_>>().join(", ")
}

#[test]
fn encoded_predicates_select_the_rows_that_postgres_selects() {
    let server = Server::start();
    let mut db = server.create_database("random");
    db.run(
        "CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy', 'Ecstatic'); CREATE TYPE pair AS (n integer, s text);
         CREATE DOMAIN positive AS integer CHECK (VALUE > 0); SET TimeZone = 'EST5EDT'",
    );
    db.run("ALTER TYPE mood ADD VALUE 'so so' BEFORE 'ok'");
    let (has_icu, has_citext) = (db.has_icu(), db.has_extension("citext"));
    if has_icu {
        db.run(
            "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
        );
    }
    let mut types = TYPES.to_vec();
    types.retain(|&(declared, ..)| {
        (has_icu || !declared.contains("COLLATE")) && (has_citext || declared != "citext")
    });

    for seed in first_seed()..first_seed() + ROUNDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        types.shuffle(random);
        for (table_index, types) in types.chunks(COLUMNS).enumerate() {
            let column = |(index, &(declared, values, others))| Column {
                index,
                declared,
                values,
                others,
            };
            let columns: Vec<Column> = types.iter().enumerate().map(column).collect();
            let table = format!("seed_{seed}_table_{table_index}");
            let declared: Vec<String> = columns
                .iter()
                .map(|column| format!("c{} {}", column.index, column.declared))
                .collect();
            println!("{table}: {declared:?}");
            db.run(&format!("CREATE TABLE {table} ({})", declared.join(", ")));
            db.run(&format!(
                "INSERT INTO {table} VALUES {}",
                rows(&columns, random)
            ));
            assert_eq!(db.learn(&table), [""; 0]);
            for _ in 0..PREDICATES {
                let depth = random.random_range(0..3);
                db.assert_exact(&format!(
                    "{table} WHERE {}",
                    condition(&columns, depth, random)
                ));
            }
        }
    }
}
