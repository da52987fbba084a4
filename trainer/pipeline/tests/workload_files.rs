//! Tests that workload files read the same however they were saved, and that errors name the file and line.

use monom_pipeline::error::Cause;
use monom_pipeline::workload::file::*;
use monom_pipeline::workload::{ColumnRef, Condition, Constant, Op, Statement, TableRef, sql};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const MSCN: &str = "posts p,users u#p.owner=u.id#p.score,>,3,u.views,<,50#812\nposts p###9\n";
const SQL: &str =
    "SELECT COUNT(*) FROM posts p, users u WHERE p.owner = u.id AND p.score > 3 AND u.views < 50;||812
SELECT COUNT(*) FROM posts AS p;||0||9\n";

fn source(bytes: &(impl AsRef<[u8]> + ?Sized)) -> InputFile<'_> {
    InputFile {
        name: "file",
        bytes: bytes.as_ref(),
    }
}

fn queries(bytes: impl AsRef<[u8]>) -> Vec<(Statement, Option<u64>)> {
    let entries = read_queries(&source(&bytes)).unwrap().entries;
    entries
        .into_iter()
        .map(|entry| (entry.statement.unwrap(), entry.count))
        .collect()
}

/// Returns variants of a file as editors and spreadsheets would save it.
fn saved_variants(text: &str, header: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let mut files = vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ];
    files.push(utf16(text, u16::to_le_bytes));
    let texts = [
        marked,
        text.replace('\n', "\r"),
        text.replace('\n', " \n\n,,,\n"),
        text.replace('\n', ",,\n"),
        text.lines().map(|line| format!("\"{line}\"\n")).collect(),
        text.trim_end().to_uppercase(),
        format!("Workload #3, from the 2024 run\n\n{header}\n{text}"),
    ];
    files.extend(texts.map(String::into_bytes));
    files
}

#[test]
fn both_formats_give_the_same_queries() {
    let read = queries(MSCN);
    let (first, count) = &read[0];
    assert_eq!(
        (first.joins.len(), first.filter.len(), *count),
        (1, 2, Some(812))
    );
    assert_eq!(read, queries(SQL));
    assert_eq!(read[1..], queries("9||SELECT COUNT(*) FROM posts p;"));
    let written: String = read
        .iter()
        .map(|(s, n)| write_query(s, *n, Format::Mscn).unwrap() + "\n")
        .collect();
    assert_eq!(written, MSCN);
}

#[test]
fn saved_files_read_as_clean_ones() {
    for (clean, header) in [
        (MSCN, "Tables#Joins#Predicates#Count"),
        (SQL, "query||rows"),
    ] {
        for file in saved_variants(clean, header) {
            assert_eq!(
                queries(&file),
                queries(clean),
                "{}",
                String::from_utf8_lossy(&file)
            );
        }
    }
    for cells in [
        MSCN.replace(',', ";"),
        MSCN.replace(',', "\t"),
        MSCN.replace(' ', "\u{a0}"),
    ] {
        assert_eq!(queries(cells), queries(MSCN));
    }
    assert_eq!(queries(r#""t##a","<","1#2""#), queries("t##a,<,1#2"));
    for file in saved_variants("0>1\n1=1\n2 > 0\n", "loose>tight") {
        let pairs = read_pairs(&source(&file)).unwrap();
        assert_eq!(
            Vec::from_iter(pairs.iter().map(|pair| pair.positions)),
            [(0, 1), (2, 0)]
        );
    }
    let entries = read_queries(&source(MSCN)).unwrap().entries;
    for file in saved_variants("1.5e2,812\n7\n", "estimate,truth") {
        assert_eq!(
            read_predictions(&source(&file), &entries).unwrap(),
            [150.0, 7.0]
        );
    }
}

#[test]
fn predictions_have_any_delimiter_and_quotes() {
    let entries = read_queries(&source(MSCN)).unwrap().entries;
    for text in [
        "1.5\t8.12e+02\n7\t9",
        "rows;true\n1.5;812\n7;9",
        "\"1.5\",\"812\"\n\"7\"",
    ] {
        assert_eq!(
            read_predictions(&source(text), &entries).unwrap(),
            [1.5, 7.0],
            "{text}"
        );
    }
}

#[test]
fn a_table_with_a_column_of_sql_gives_its_queries_and_counts() {
    let (first, second) = ("SELECT 1 FROM t WHERE a IN (1, 2)", "SELECT 1 FROM u");
    let expected = queries(format!("{first};||38\n{second};||9"));
    for text in [
        format!("true_rows,sql\n38,\"{first}\"\n9,{second}\n"),
        format!(
            "38,\"{}\"\n\n9,\"{second};\"",
            first.replace(" WHERE", "\nWHERE")
        ),
        format!("My queries\n,query,ms,cardinality\n0,\"{first}\",7,38.0\n1,{second},3,9"),
        format!("\"{first}\",38\n{second},9"),
        format!("sql;rows\n{first};38\n;\n{second};9"),
        format!("{first}\t38\n{second}\t9"),
    ] {
        assert_eq!(queries(&text), expected, "{text}");
    }
    for heading in ["query_id", "estimated_rows", "country"] {
        assert_eq!(
            queries(format!("{heading},sql\n7,{second}")),
            queries(second)
        );
    }
    assert_eq!(
        queries(format!("sql,est_card,true_card,rows\n{second},1,9,2")),
        expected[1..]
    );
    // These commas and semicolons are SQL's own.
    for text in [
        "SELECT 1 FROM u GROUP BY 1,2",
        "Queries, part one\nSELECT 1 FROM u GROUP BY 1,2",
        "SET a = 1,2,3;SELECT 1 FROM u",
    ] {
        assert_eq!(queries(text), queries(second), "{text}");
    }
}

#[test]
fn errors_name_the_file_line_and_cause() {
    let cases: [(&[u8], &str); 13] = [
        (
            b"7,SELECT 1 FROM t, u",
            "file, line 1: the SQL seems to go on",
        ),
        (
            b"t##a,<,1#1\n\nt##a,<#1",
            "file, line 3: the predicates have 2 items",
        ),
        (
            b"t#a,<,1\nt###",
            "file, line 1: expected tables#joins#predicates#count",
        ),
        (
            b"t##a,~,1#1",
            "file, line 1: `~` is not one of the operators",
        ),
        (b"t###1,234", "file, line 1: the count `1,234`"),
        (
            b"t##u.a,=,1#",
            "file, line 1: \"u\" is not one of its tables",
        ),
        (
            b"t###\r\nt##a,=,caf\xe9#",
            "file, line 2: the text is neither UTF-8 nor UTF-16",
        ),
        (
            b"SELEC COUNT(*) FROM t;\nSELECT 1 FROM t",
            "file, line 1: expected one SELECT",
        ),
        (
            b"SELECT 1 FROM t\nSELECT 1 FROM t WHERE",
            "file, line 2: syntax error",
        ),
        (b"\x1f\x8b\x08", "file, line 1: the file is compressed"),
        (
            b"1,2,SELECT 1 FROM t\n",
            "file, line 1: more than one column may hold",
        ),
        (
            b"count,sql\n1,SELECT 1 FROM t\n\n1.5,SELECT 1 FROM t",
            "file, line 4: the count `1.5`",
        ),
        (
            b"count,sql\n1,SELECT 1 FROM t\n2,SELECT 1 FROM t, u",
            "file, line 3: the SQL seems to go on",
        ),
    ];
    for (bytes, expected) in cases {
        let message = read_queries(&source(bytes)).unwrap_err().message;
        assert!(message.starts_with(expected), "{message}");
    }
    let pairs = |text: &str| read_pairs(&source(text)).unwrap_err().message;

    assert_eq!(
        pairs("0>x\n0>1"),
        "file, line 1: expected i>j or i=j, not `0>x`"
    );
    let entries = read_queries(&source(MSCN)).unwrap().entries;
    let predictions = |text: &str| {
        read_predictions(&source(text), &entries)
            .unwrap_err()
            .message
    };
    assert_eq!(
        predictions("1"),
        "file: the file has 1 estimates for 2 queries"
    );
    assert_eq!(
        predictions("NaN\n1"),
        "file, line 1: `NaN` is not a number of rows"
    );
    assert_eq!(
        predictions("NA\n1"),
        "file, line 1: `NA` is not a number of rows"
    );
    assert_eq!(
        predictions("\t812\n7\t9"),
        "file, line 1: the estimate is missing"
    );
    for wrong in ["1\n1,5", "1\n1;5", "1\n1\t9\t9"] {
        assert!(predictions(wrong).starts_with("file, line 2: what follows the estimate"));
    }
}

#[test]
fn an_unusable_query_keeps_its_position() {
    let text = "SELECT 1 FROM t\nSELECT 1 FROM t WHERE a ILIKE 'x'\nSELECT 1 FROM t WHERE a = 1";
    let usable: Vec<bool> = read_queries(&source(text))
        .unwrap()
        .entries
        .iter()
        .map(|e| e.statement.is_ok())
        .collect();
    assert_eq!(usable, [true, false, true]);
}

#[test]
fn files_past_the_limits_are_refused() {
    assert_eq!(
        read_queries(&source(&vec![0; MAX_FILE_BYTES + 1]))
            .unwrap_err()
            .cause,
        Cause::Limit
    );
    assert_eq!(
        read_pairs(&source(&"0>1\n".repeat(MAX_LINES + 1)))
            .unwrap_err()
            .cause,
        Cause::Limit
    );
}

const PIECES: &[&str] = &[
    "SELECT",
    " FROM ",
    " WHERE ",
    " JOIN ",
    " ON ",
    " AND ",
    " OR ",
    " NOT ",
    " IN ",
    " IS ",
    " NULL",
    " LIKE ",
    " ANY",
    " ARRAY",
    " CASE ",
    " DISTINCT ",
    "t",
    "a",
    "E",
    "1",
    "-",
    ".",
    ",",
    "#",
    "=",
    "<",
    ">",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    "'",
    "\"",
    "\\",
    "::",
    ";",
    "||",
    "%",
    "$",
    " ",
    "\n",
    "\r",
    "é",
    "\u{feff}",
    "U&",
    "/*",
];

fn awkward_text(max_pieces: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(PIECES), 1..max_pieces)
        .prop_map(|pieces| pieces.concat())
}

/// Checks that every reader terminates, and that any error names the file.
fn check_any_file(bytes: &[u8]) {
    let (file, entries) = (
        source(bytes),
        read_queries(&source("t###1")).unwrap().entries,
    );
    let errors = [
        read_queries(&file).err(),
        read_pairs(&file).err(),
        read_predictions(&file, &entries).err(),
    ];
    assert!(
        errors
            .into_iter()
            .flatten()
            .all(|error| error.message.starts_with("file"))
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn no_bytes_panic(mark in 0..3usize, bytes in prop::collection::vec(any::<u8>(), 0..64)) {
        check_any_file(&[[&b""[..], b"\xff\xfe", b"\xfe\xff"][mark], &bytes].concat());
    }

    #[test]
    fn no_text_panics(start in 0..4usize, text in awkward_text(14)) {
        let text = ["", "t##a,=,", "SELECT 1 FROM ", "SELECT 1 FROM t WHERE a "][start].to_owned() + &text;
        check_any_file(text.as_bytes());
        if let Ok(statement) = sql::parse(&text) {
            prop_assert!(statement.to_sql().starts_with("SELECT COUNT(*) FROM "));
        }
    }

    #[test]
    fn any_name_and_value_survives_writing(name in awkward_text(4), value in awkward_text(6), count in any::<Option<u64>>()) {
        let name = name.replace(['\n', '\r'], "_");
        let column = ColumnRef { table: Some(name.clone()), name: name.clone(), is_expression: false };
        let statement = Statement {
            tables: vec![TableRef { schema: Some(name.clone()), name: name.clone(), alias: name }],
            joins: Vec::new(),
            filter: vec![Condition::Compare { column, op: Op::Le, value: Constant::untyped(value) }],
        };
        for format in [Format::Sql, Format::Mscn] {
            let line = write_query(&statement, count, format).unwrap();
            prop_assert_eq!(queries(&line), [(statement.clone(), count)], "{}", line);
        }
    }
}
