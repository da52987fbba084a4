//! Reads and writes `.cmp` files, in which `i>j` says that query `i` contains query `j`, counting from zero.

use super::source::InputFile;
use super::text;
use crate::error::Result;
use crate::workload::reason::excerpt;

/// The positions in a query file of a pair's loose query and its tight query.
pub type PairPositions = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilePair {
    pub line: usize,
    pub positions: PairPositions,
}

/// Reads the pairs, whose positions may be past the end of their query file. `i=j` lines yield no pair.
pub fn read_pairs(source: &InputFile) -> Result<Vec<FilePair>> {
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
        let Some(positions) = sides else {
            return Err(source.error(
                line.number,
                format!("expected i>j or i=j, not `{}`", excerpt(&cell)),
            ));
        };
        if cell.contains('>') {
            pairs.push(FilePair {
                line: line.number,
                positions,
            });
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
