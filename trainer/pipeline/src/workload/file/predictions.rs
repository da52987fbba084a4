//! Reads another estimator's row estimates: one on each line, in the order of a query file.

use super::cells::{self, DELIMITERS};
use super::contents::FileQuery;
use super::source::InputFile;
use super::text::{self, Line};
use crate::error::{Error, Result};
use crate::workload::reason::excerpt;

/// How R, pandas and SQL write a missing number. A first line with one of these is no title.
const MISSING_VALUES: [&str; 5] = ["na", "n/a", "nil", "none", "null"];

/// Reads one estimate for each of `queries`. A line is the estimate alone or, as MSCN writes it, with the count after it.
pub fn read_predictions(source: &InputFile, queries: &[FileQuery]) -> Result<Vec<f64>> {
    let text = text::decode(source)?;
    let is_title = |line: &str| {
        let first = split(line).swap_remove(0).to_ascii_lowercase();
        first.starts_with(char::is_alphabetic)
            && first.parse::<f64>().is_err()
            && !MISSING_VALUES.contains(&&*first)
    };
    let lines = text::data_lines(source, &text, is_title)?;
    if lines.len() != queries.len() {
        let (name, found, needed) = (source.name, lines.len(), queries.len());
        let message = format!("{name}: the file has {found} estimates for {needed} queries");
        let error = Error::bad_input(message)
            .hint("Give one for each SELECT, usable or not, and none for other statements.");
        let all = text::data_lines(source, &text, |_| false)?;
        return Err(match all.first().filter(|_| all.len() > found) {
            Some(title) => error.detail(format!(
                "`{}` on line {} was taken for a title.",
                excerpt(title.text),
                title.number
            )),
            None => error,
        });
    }
    // Lines are trimmed, which would turn the count after an empty first cell into the estimate.
    let whole_lines = Vec::from_iter(text.split('\n'));
    let starts_with_tab =
        |line: &&Line| whole_lines[line.number - 1].starts_with('\t') && !line.text.contains('\t');
    if lines.iter().any(|line| line.text.contains('\t'))
        && let Some(line) = lines.iter().find(starts_with_tab)
    {
        return Err(source.error(line.number, "the estimate is missing"));
    }
    let estimates = lines.iter().zip(queries);
    estimates
        .map(|(line, query)| estimate(source, line, query))
        .collect()
}

fn estimate(source: &InputFile, line: &Line, query: &FileQuery) -> Result<f64> {
    let cells = split(line.text);
    let is_count = |cell: &str| match query.count {
        Some(count) => text::count(cell) == Some(count),
        // `1,234` is ambiguous: the comma may separate thousands or decimals.
        None => text::count(cell).is_some() && !line.text.contains(','),
    };
    if cells.len() > 2 || cells.get(1).is_some_and(|cell| !is_count(cell)) {
        let cause = format!(
            "what follows the estimate in `{}` is not the query's count",
            excerpt(line.text)
        );
        return Err(source
            .error(line.number, cause)
            .hint("Write numbers such as 1234.5, one a line."));
    }
    let rows = cells[0].parse().ok();
    rows.filter(|rows: &f64| rows.is_finite() && *rows >= 0.0)
        .ok_or_else(|| {
            let cause = format!("`{}` is not a number of rows", excerpt(&cells[0]));
            source.error(line.number, cause)
        })
}

/// Splits a line into its cells, of which there is at least one.
fn split(line: &str) -> Vec<String> {
    let line = text::without_cell_marks(line);
    let delimiter = DELIMITERS
        .into_iter()
        .find(|&each| line.contains(char::from(each)));
    let row = cells::rows(&line, delimiter.unwrap_or(b',')).next();
    row.map_or_else(|| vec![String::new()], |row| row.cells)
}
