//! Drawing each table's join synopsis (Acharya et al., 1999): random rows, and the rows that they refer to.

use monom_models::join::{JoinSchema, MAX_REFERENCE_DEPTH, NO_ROW, References, Synopsis};
use monom_models::summary::{BitPlanes, Marginal, Sample};
use rustc_hash::FxHashMap;

use super::key::Key;
use super::keys::Keys;
use super::numbering::{DROPPED_VALUE, NULL_VALUE};
use crate::context::Context;
use crate::error::Result;
use crate::scan::Source;
use crate::scratch::RowList;

/// The rows drawn from each table. Planning time grows with this.
const MAX_DRAWN_ROWS: usize = 16_384;
const MIN_DRAWN_ROWS: usize = 512;
/// Fewer rows are drawn until all the synopses fit in this. Every backend that plans a join loads them.
const MAX_BYTES: usize = 24 << 20;

/// The rows of one table's synopsis.
#[derive(Default)]
struct SynopsisRows {
    /// Each row's position in the scan.
    rows: Vec<u32>,
    /// The inverse of `rows`.
    indexes: FxHashMap<u32, u32>,
}

impl SynopsisRows {
    /// Returns a row's index in the synopsis, first adding the row if it is new.
    fn index_of(&mut self, row: u32) -> u32 {
        *self.indexes.entry(row).or_insert_with(|| {
            self.rows.push(row);
            self.rows.len() as u32 - 1
        })
    }
}

/// One attempt at drawing all the synopses.
struct Draw<'a> {
    context: Context<'a>,
    sources: &'a [Source],
    keys: &'a Keys,
    /// For each group, its largest unique key, which the other keys are taken to refer to.
    parents: &'a [Option<usize>],
    chosen: Vec<SynopsisRows>,
    /// For each key, what each of its table's synopsis rows refers to, as far as they have been followed.
    targets: Vec<Vec<u32>>,
}

/// Adds the synopses to a schema, and the references to its keys. The drawn rows are halved until the synopses fit; if
/// even the fewest do not, the schema gets none.
pub fn add(
    context: Context<'_>,
    sources: &[Source],
    keys: &Keys,
    schema: &mut JoinSchema,
) -> Result<()> {
    let parent = |group: usize| {
        let unique = keys
            .in_group(group)
            .filter(|&key| schema.keys[key].is_unique);
        unique.max_by_key(|&key| keys.keys[key].values.rows())
    };
    let parents: Vec<_> = (0..keys.groups()).map(parent).collect();
    let mut drawn = MAX_DRAWN_ROWS;
    let draw = loop {
        let mut draw = Draw {
            context,
            sources,
            keys,
            parents: &parents,
            chosen: Vec::new(),
            targets: vec![Vec::new(); keys.keys.len()],
        };
        if draw.fill(drawn)? {
            break draw;
        } else if drawn == MIN_DRAWN_ROWS {
            context.monitor.notice(
                "the tables refer to each other too densely for join synopses, which are left out",
            );
            return Ok(());
        }
        drawn /= 2;
    };
    for (source, chosen) in sources.iter().zip(&draw.chosen) {
        let block = source.gather(context, &RowList::new(chosen.rows.iter().copied()))?;
        let columns = (0..block.width)
            .map(|column| block.rows().map(|row| row[column]).collect())
            .collect();
        let rows = Sample::new(columns, &vec![0; block.len()]);
        schema.synopses.push(Synopsis {
            rows,
            drawn: drawn.min(source.drawn_positions.len()),
        });
    }
    for (index, (key, mut targets)) in keys.keys.iter().zip(draw.targets).enumerate() {
        targets.resize(draw.chosen[key.table].rows.len(), NO_ROW);
        let parent = parents[key.group];
        let thinning = thinning(key, parent.map(|parent| &keys.keys[parent]));
        schema.keys[index].references =
            (parent != Some(index)).then(|| References::new(parent, thinning, targets));
    }
    Ok(())
}

/// Returns n such that one in n of the key's references is followed. It is one if either side keeps all its values.
fn thinning(key: &Key, parent: Option<&Key>) -> u32 {
    if key.is_exact || parent.is_some_and(|parent| parent.is_exact) {
        1
    } else {
        key.numbering.thinning
    }
}

impl Draw<'_> {
    /// Draws rows from each table and follows their references, and returns whether the synopses fit. The last round
    /// adds rows only so that their values can be compared.
    fn fill(&mut self, drawn: usize) -> Result<bool> {
        for source in self.sources {
            let mut chosen = SynopsisRows::default();
            for &row in source.drawn_positions.iter().take(drawn) {
                chosen.index_of(row);
            }
            self.chosen.push(chosen);
        }
        for _ in 0..=MAX_REFERENCE_DEPTH {
            let known: Vec<_> = self.chosen.iter().map(|chosen| chosen.rows.len()).collect();
            for group in 0..self.keys.groups() {
                self.follow(group, &known)?;
                if self.bytes() > MAX_BYTES {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Follows a group's keys from the first `known` rows of each table, adding the rows that they refer to.
    fn follow(&mut self, group: usize, known: &[usize]) -> Result<()> {
        let keys = &self.keys.keys;
        let is_pending = |&key: &usize| {
            Some(key) != self.parents[group] && self.targets[key].len() < known[keys[key].table]
        };
        let pending: Vec<_> = self.keys.in_group(group).filter(is_pending).collect();
        let parent = self.parents[group]
            .map(|parent| &keys[parent])
            .filter(|_| !pending.is_empty());
        let parent_rows = parent
            .map(|parent| parent.row_of_each_value(self.context.monitor))
            .transpose()?
            .unwrap_or_default();
        for index in pending {
            let key = &keys[index];
            let rows =
                self.chosen[key.table].rows[self.targets[index].len()..known[key.table]].to_vec();
            let (sorted, thinning) = (RowList::new(rows.iter().copied()), thinning(key, parent));
            for (row, value) in rows.into_iter().zip(key.values.gather(&sorted)?) {
                // A most common value is always kept, so its rows are thinned here, to be followed at the others' rate.
                let is_followed = key.numbering.weight(value) > 1 || row.is_multiple_of(thinning);
                self.targets[index].push(match parent {
                    _ if value == NULL_VALUE || value == DROPPED_VALUE || !is_followed => NO_ROW,
                    Some(parent) => parent_rows[value as usize]
                        .map_or(NO_ROW, |row| self.chosen[parent.table].index_of(row)),
                    None => value,
                });
            }
        }
        Ok(())
    }

    /// Returns the size of the synopses' ranks and references.
    fn bytes(&self) -> usize {
        let mut bytes = 0;
        for (source, chosen) in self.sources.iter().zip(&self.chosen) {
            let depth = |marginal: &Marginal| BitPlanes::depth(marginal.ranks() - 1);
            let row_bits: usize = source.marginals.iter().map(depth).sum();
            bytes += chosen.rows.len() * row_bits / 8;
        }
        for key in &self.keys.keys {
            bytes += self.chosen[key.table].rows.len() * size_of::<u32>();
        }
        bytes
    }
}
