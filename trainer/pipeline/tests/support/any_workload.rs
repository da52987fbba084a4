//! Invariants of the workload readers that hold for any input. The fuzzer includes this module too.

use monom_pipeline::workload::file::{
    FilePair, FileQuery, Format, InputFile, read_pairs, read_predictions, read_queries,
    write_pairs, write_query,
};
use monom_pipeline::workload::{Statement, sql};

pub const VALID_FILES: [&str; 12] = [
    "tables#joins#predicates#count\nposts p,users u#p.owner=u.id#p.score,>,3,u.name,=,'O''Hare'#812\nposts p###9\n",
    "\"s.\"\"T\"\" t##t.a,<>,E'x\\ny',t.b,<=,2020-01-02#\";;\r\n",
    "SELECT COUNT(*) FROM posts p, users u WHERE p.owner = u.id AND p.score BETWEEN -3.5 AND 1e3;||812\n",
    "7||select * from s.a x JOIN \"B\" USING (id) WHERE NOT (x.n IN (1, 2) OR x.m IS NOT NULL) LIMIT 3\n",
    "SELECT 1 FROM t WHERE a = ANY('{x y, \"p,q\"}'::text[]) AND b <> ALL(ARRAY[1, 2]) AND c IS NOT TRUE",
    "SELECT a FROM t WHERE lower(t.e) LIKE 'x\\_%' AND p->>'k' IS DISTINCT FROM CAST('5' AS int) AND d < DATE '2020-01-02'",
    "SET x = 1;\n/* a /* b */ */ SELECT *\n  FROM t -- why\n  WHERE a>=-1 AND (s)::text = $q$;$q$::text;||3\n\\timing\nUPDATE t SET a = 1;",
    "SELECT 1 FROM (t JOIN u ON ((t.a = u.a))) WHERE d > now() - interval '1' day AND n IN (1::int8, -2.5) AND m = 'x'::s.mood",
    "id,rows,sql\n1,38,\"SELECT 1 FROM t\n WHERE \"\"A\"\" IN (1, 2)\"\n2,,SELECT 1 FROM u\n",
    "a.x = s.b.y AND a.\"Z\" = s.b.w",
    "pairs\n1>0\n2=2\n\"3>8\",\n",
    "\u{feff}estimate\n12.5,1\n",
];

fn source(bytes: &[u8]) -> InputFile<'_> {
    InputFile {
        name: "file",
        bytes,
    }
}

/// Feeds the bytes to every reader, and returns how many usable queries they held.
pub fn read_and_write_back(bytes: &[u8]) -> usize {
    let one_query = [FileQuery {
        line: 1,
        sql: None,
        statement: Err(String::new()),
        count: Some(1),
    }];
    let file = source(bytes);
    let (entries, pairs, estimates) = (
        read_queries(&file),
        read_pairs(&file),
        read_predictions(&file, &one_query),
    );
    for error in [
        entries.as_ref().err(),
        pairs.as_ref().err(),
        estimates.as_ref().err(),
    ]
    .into_iter()
    .flatten()
    {
        assert!(error.message.starts_with("file"), "{}", error.message);
    }
    assert!(
        estimates
            .iter()
            .flatten()
            .all(|rows| rows.is_finite() && *rows >= 0.0)
    );
    if let Ok(pairs) = pairs {
        let positions =
            |pairs: Vec<FilePair>| Vec::from_iter(pairs.iter().map(|pair| pair.positions));
        let pairs = positions(pairs);
        let again = read_pairs(&source(write_pairs(&pairs).as_bytes()));
        assert_eq!(positions(again.unwrap()), pairs);
    }
    let text = String::from_utf8_lossy(bytes);
    assert!(
        sql::parse_join(&text)
            .ok()
            .is_none_or(|columns| !columns.is_empty())
    );
    let in_file = entries
        .into_iter()
        .flat_map(|queries| queries.entries)
        .filter_map(|entry| entry.statement.ok());
    in_file
        .chain(sql::parse(&text))
        .map(|statement| write_back(&statement))
        .count()
}

/// Checks that a query written in either format never reads back as a different query.
fn write_back(statement: &Statement) {
    let written = statement.to_sql();
    assert!(!written.contains('\0'), "{written}");
    if let Ok(again) = sql::parse(&written) {
        assert_eq!(
            (&again.tables, again.joins.len()),
            (&statement.tables, statement.joins.len()),
            "{written}"
        );
    }
    if let Some(line) = write_query(statement, Some(1), Format::Mscn) {
        let entries = read_queries(&source(line.as_bytes()))
            .unwrap_or_else(|error| panic!("{line}: {error}"))
            .entries;
        let again = entries[0].statement.as_ref().expect(&line);
        assert_eq!(
            write_query(again, entries[0].count, Format::Mscn),
            Some(line)
        );
    }
}
