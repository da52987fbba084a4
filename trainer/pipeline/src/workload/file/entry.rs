//! What a file of queries holds.

use crate::workload::reason::Usable;
use crate::workload::statement::Statement;

#[derive(Clone, Debug, Default)]
pub struct Queries {
    pub entries: Vec<Entry>,
    pub others: Vec<OtherStatement>,
}

/// One query of a file. Pairs and predictions refer to these by position.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// Where it starts.
    pub line: usize,
    /// As it was written, without the semicolon; `None` in a file that is not SQL.
    pub sql: Option<String>,
    /// The error is why the query is more than a `Statement` can say.
    pub statement: Usable<Statement>,
    pub count: Option<u64>,
}

/// A statement that is no query, such as SET or a command of psql. It has no position and is never run.
#[derive(Clone, Debug, PartialEq)]
pub struct OtherStatement {
    pub line: usize,
    /// As it was written, with what ends it.
    pub text: String,
    pub queries_before: usize,
}
