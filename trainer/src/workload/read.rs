//! Reads files of queries and of pairs into one workload.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use monom_pipeline::workload::Statement;
use monom_pipeline::workload::file::{
    self, FilePair, FileQuery, MAX_LINES, OtherStatement, PairPositions, QueryFile,
};

use super::paths::expand_folders;
use crate::{files, terminal};

const MAX_LISTED_QUERIES: usize = 5;
const POSITIONS_HINT: &str = "HINT:  In i>j, query i contains query j. Queries count from 0, and other statements do not count.";

/// The queries of some files, one after the other. A query's position is its index among them all.
#[derive(Default)]
pub struct Workload {
    pub entries: Vec<FileQuery>,
    pub others: Vec<OtherStatement>,
    /// Each file of queries, with the positions of its own.
    query_files: Vec<(PathBuf, Range<usize>)>,
    pair_files: Vec<(PathBuf, Vec<FilePair>)>,
}

impl Workload {
    /// Reads the files, and those in any folders among them. Fails if a pair contradicts its queries' counts.
    pub fn read(query_paths: &[PathBuf], pair_paths: &[PathBuf]) -> Result<Self> {
        let mut workload = Self::default();
        for path in expand_folders(query_paths, &["sql", "csv", "tsv"])? {
            workload.add_queries(path)?;
        }
        if workload.entries.is_empty() {
            let names = Vec::from_iter(query_paths.iter().map(|path| path.display().to_string()));
            bail!(
                "{}: found no queries\nHINT:  Write each as SELECT COUNT(*) FROM ..., or on a line as tables#joins#predicates#count.",
                names.join(", ")
            );
        }
        for path in expand_folders(pair_paths, &["cmp"])? {
            workload.add_pairs(path)?;
        }
        workload.check_pairs_by_counts(|position| workload.entries[position].count)?;
        Ok(workload)
    }

    fn add_queries(&mut self, path: PathBuf) -> Result<()> {
        let QueryFile { entries, others } = files::read(&path, file::read_queries)?;
        let name = path.display();
        match &others[..] {
            [] => {}
            [only] => terminal::notice(format!(
                "{name}: skipped 1 statement that is not a query, on line {}",
                only.line
            )),
            all @ [first, ..] => terminal::notice(format!(
                "{name}: skipped {} statements that are not queries, the first on line {}",
                all.len(),
                first.line
            )),
        }
        let start = self.entries.len();
        self.entries.extend(entries);
        ensure!(
            self.entries.len() <= MAX_LINES,
            "{name}: the files have more than {MAX_LINES} queries in all"
        );
        self.others
            .extend(others.into_iter().map(|other| OtherStatement {
                queries_before: start + other.queries_before,
                ..other
            }));
        self.query_files.push((path, start..self.entries.len()));
        Ok(())
    }

    /// Adds a file of pairs, less those that name a query past the end. The paper's authors have such a file.
    fn add_pairs(&mut self, path: PathBuf) -> Result<()> {
        let queries = self.queries_of_pairs(&path)?;
        let is_within = |pair: &FilePair| pair.positions.0.max(pair.positions.1) < queries.len();
        let all = files::read(&path, file::read_pairs)?.into_iter();
        let (mut pairs, skipped): (Vec<_>, Vec<_>) = all.partition(is_within);
        let name = path.display();
        if let Some(first) = skipped.first() {
            let lines = match skipped.len() {
                1 => "1 line that names".to_owned(),
                count => format!("{count} lines that name"),
            };
            terminal::warn(format!(
                "{name}: skipped {lines} a query past the last of {}, from line {}\n{POSITIONS_HINT}",
                queries.len(),
                first.line
            ));
        } else if pairs.is_empty() {
            terminal::warn(format!("{name}: the file holds no i>j pairs"));
        }
        for FilePair {
            positions: (loose, tight),
            ..
        } in &mut pairs
        {
            (*loose, *tight) = (queries.start + *loose, queries.start + *tight);
        }
        self.pair_files.push((path, pairs));
        Ok(())
    }

    /// Returns the positions that a file of pairs counts in: those of the query file with its name, or else all.
    fn queries_of_pairs(&self, path: &Path) -> Result<Range<usize>> {
        let mut namesakes = Vec::from_iter(&self.query_files);
        namesakes.retain(|(file, _)| file.file_stem() == path.file_stem());
        if namesakes.len() > 1 {
            namesakes.retain(|(file, _)| file.parent() == path.parent());
            ensure!(
                namesakes.len() == 1,
                "{}: more than one file of queries has its name, so its pairs may be among any of them",
                path.display()
            );
        }
        Ok(namesakes
            .first()
            .map_or(0..self.entries.len(), |(_, positions)| positions.clone()))
    }

    /// Iterates over the files that were read.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let pair_files = self.pair_files.iter().map(|(path, _)| path);
        self.query_files
            .iter()
            .map(|(path, _)| path)
            .chain(pair_files)
    }

    /// Returns a query's file and line, as messages name them.
    pub fn location(&self, position: usize) -> String {
        let file = self
            .query_files
            .partition_point(|(_, positions)| positions.end <= position);
        let path = self.query_files[file].0.display();
        format!("{path}, line {}", self.entries[position].line)
    }

    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        self.entries
            .iter()
            .filter_map(|entry| entry.statement.as_ref().ok())
    }

    pub fn pairs(&self) -> impl Iterator<Item = PairPositions> {
        let pairs = self.pair_files.iter().flat_map(|(_, pairs)| pairs);
        pairs.map(|pair| pair.positions)
    }

    /// Fails at the first pair for which `contradiction` says why its first query cannot contain its second.
    pub fn check_pairs(
        &self,
        contradiction: impl Fn(PairPositions) -> Option<String>,
    ) -> Result<()> {
        for (path, pairs) in &self.pair_files {
            for &FilePair { line, positions } in pairs {
                if let Some(why) = contradiction(positions) {
                    bail!(
                        "{}, line {line}: the first query does not contain the second\nDETAIL:  They are at {} and {}. {why}\n{POSITIONS_HINT}",
                        path.display(),
                        self.location(positions.0),
                        self.location(positions.1)
                    );
                }
            }
        }
        Ok(())
    }

    /// Fails if a pair's first query has fewer rows than its second. `count` gives a position's rows if they are known.
    pub fn check_pairs_by_counts(&self, count: impl Fn(usize) -> Option<u64>) -> Result<()> {
        self.check_pairs(|(loose, tight)| {
            let (loose, tight) = count(loose).zip(count(tight))?;
            (loose < tight).then(|| format!("The first has {loose} rows, and the second {tight}."))
        })
    }

    /// Gives a notice of the queries that are left out, each with its position and reason. Fails if all are.
    pub fn report_left_out<'a>(
        &self,
        left_out: impl Iterator<Item = (usize, &'a String)>,
    ) -> Result<()> {
        let left_out = Vec::from_iter(left_out);
        if left_out.is_empty() {
            return Ok(());
        }
        let all = self.entries.len();
        let usable = all - left_out.len();
        let mut message = format!("{usable} of {all} workload queries are usable; left out:");
        for (position, why) in left_out.iter().take(MAX_LISTED_QUERIES) {
            message += &format!("\n  {}: {why}", self.location(*position));
        }
        if left_out.len() > MAX_LISTED_QUERIES {
            message += "\n  ...";
        }
        ensure!(usable > 0, message);
        terminal::notice(message);
        Ok(())
    }
}
