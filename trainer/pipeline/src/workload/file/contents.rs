//! What a file of queries holds, in either format.

use crate::workload::reason::Usable;
use crate::workload::statement::Statement;

#[derive(Clone, Debug, Default)]
pub struct QueryFile {
    pub entries: Vec<FileQuery>,
    pub others: Vec<OtherStatement>,
}

/// One query of a file. Pairs and predictions refer to these by position.
#[derive(Clone, Debug, PartialEq)]
pub struct FileQuery {
    /// The line on which the query starts.
    pub line: usize,
    /// The query as written, without the semicolon; `None` in MSCN's format.
    pub sql: Option<String>,
    /// The parsed query, or why a `Statement` cannot represent it.
    pub statement: Usable<Statement>,
    /// The true row count, if the file has it.
    pub count: Option<u64>,
}

/// A statement that is not a query, such as SET or a psql command. It has no position and is never run.
#[derive(Clone, Debug, PartialEq)]
pub struct OtherStatement {
    pub line: usize,
    /// The statement as written, with its terminator.
    pub text: String,
    pub queries_before: usize,
}
