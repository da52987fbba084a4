//! Reads another estimator's row estimates: one on each line, in the order of a query file.

use super::contents::FileQuery;
use super::source::InputFile;
use super::text;
use crate::error::{Error, Result};
use crate::workload::reason::excerpt;

/// Reads one estimate for each of `queries`. A line is `estimate`, or `estimate,count` as MSCN writes it.
pub fn read_predictions(source: &InputFile, queries: &[FileQuery]) -> Result<Vec<f64>> {
    let text = text::decode(source)?;
    let is_title = |line: &str| {
        let line = text::without_cell_marks(line);
        let is_number = line
            .split(',')
            .next()
            .is_some_and(|first| first.parse::<f64>().is_ok());
        !is_number && line.starts_with(char::is_alphabetic)
    };
    let lines = text::data_lines(source, &text, is_title)?;
    if lines.len() != queries.len() {
        let (name, found, needed) = (source.name, lines.len(), queries.len());
        let message = format!("{name}: the file has {found} estimates for {needed} queries");
        return Err(Error::bad_input(message)
            .hint("Give one for each SELECT, usable or not, and none for other statements."));
    }
    let read = |(line, query): (&text::Line, &FileQuery)| {
        let cell = text::without_cell_marks(line.text);
        let estimate = match cell.split_once(',') {
            None => &cell,
            Some((estimate, count))
                if query.count.is_some() && text::count(count) == query.count =>
            {
                estimate
            }
            // `1,234` is ambiguous: the comma may separate thousands or decimals.
            Some(_) => {
                let cause = format!(
                    "what follows the comma in `{}` is not the query's count",
                    excerpt(&cell)
                );
                return Err(source
                    .error(line.number, cause)
                    .hint("Write numbers such as 1234.5, one a line."));
            }
        };
        let rows = estimate
            .trim()
            .parse()
            .ok()
            .filter(|rows: &f64| rows.is_finite() && *rows >= 0.0);
        rows.ok_or_else(|| {
            source.error(
                line.number,
                format!("`{}` is not a number of rows", excerpt(&cell)),
            )
        })
    };
    lines.iter().zip(queries).map(read).collect()
}
