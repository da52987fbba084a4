//! Reads and writes `.cmp` files, in which `i>j` says that query `i` contains query `j`, counting from zero.

use super::source::InputFile;
use super::text;
use crate::error::Result;
use crate::workload::reason::excerpt;

/// The positions in a query file of a pair's loose query and its tight query.
pub type PairPositions = (usize, usize);

/// Reads the pairs for a file of `queries` queries. `i=j` lines are checked but yield no pair.
pub fn read_pairs(source: &InputFile, queries: usize) -> Result<Vec<PairPositions>> {
    let text = text::decode(source)?;
    let is_title = |line: &str| {
        let has_number = |(left, right): (&str, &str)| {
            left.trim().parse::<i64>().is_ok() || text::count(right).is_some()
        };
        line.contains(char::is_alphabetic)
            && !line.split_once(['>', '=', '<']).is_some_and(has_number)
    };
    let mut pairs = Vec::new();
    for line in text::data_lines(source, &text, is_title)? {
        let cell = text::without_cell_marks(line.text);
        let position = |text: &str| text.trim().parse::<usize>().ok();
        let sides = cell
            .split_once(['>', '='])
            .and_then(|(loose, tight)| position(loose).zip(position(tight)));
        let Some((loose, tight)) = sides else {
            return Err(source.error(
                line.number,
                format!("expected i>j or i=j, not `{}`", excerpt(&cell)),
            ));
        };
        if loose.max(tight) >= queries {
            let cause = format!("there is no query {} among {queries}", loose.max(tight));
            return Err(source
                .error(line.number, cause)
                .hint("Pairs count the queries of their file from 0, and no other statement."));
        }
        if cell.contains('>') {
            pairs.push((loose, tight));
        }
    }
    Ok(pairs)
}

pub fn write_pairs(pairs: &[PairPositions]) -> String {
    pairs
        .iter()
        .map(|(loose, tight)| format!("{loose}>{tight}\n"))
        .collect()
}

/// Renumbers pairs for a file that has only the `kept` queries, dropping the pairs that lose a query.
pub fn renumber_pairs(
    pairs: &[PairPositions],
    kept: impl IntoIterator<Item = bool>,
) -> Vec<PairPositions> {
    let mut numbers = 0..;
    let positions: Vec<Option<usize>> = kept
        .into_iter()
        .map(|is_kept| is_kept.then(|| numbers.next())?)
        .collect();
    pairs
        .iter()
        .filter_map(|&(loose, tight)| (*positions.get(loose)?).zip(*positions.get(tight)?))
        .collect()
}
