//! Drawing each table's join synopsis, and adding the rows that the drawn ones refer to.

use monom_models::join::{DEEPEST_REFERENCE, JoinSchema, NO_ROW, References, Synopsis};
use monom_models::summary::{Planes, Sample};
use rustc_hash::FxHashMap;

use super::key::Key;
use super::keys::Keys;
use super::numbering::{LEFT_OUT, NULL_VALUE};
use crate::context::Context;
use crate::error::Result;
use crate::scan::Source;
use crate::scratch::Picks;

/// The rows drawn from each table. Planning time grows with this.
const DRAWN_ROWS: usize = 16_384;
const FEWEST_DRAWN_ROWS: usize = 512;
/// Fewer rows are drawn until all the synopses fit in this. Every connection that plans a join loads them.
const MOST_BYTES: usize = 24 << 20;

/// The rows of one table's synopsis.
#[derive(Default)]
struct Chosen {
    /// Where each was in the scan.
    rows: Vec<u32>,
    places: FxHashMap<u32, u32>,
}

impl Chosen {
    /// Adds the row if it is new.
    fn place_of(&mut self, row: u32) -> u32 {
        *self.places.entry(row).or_insert_with(|| {
            self.rows.push(row);
            self.rows.len() as u32 - 1
        })
    }
}

struct Draw<'a> {
    context: Context<'a>,
    sources: &'a [Source],
    keys: &'a Keys,
    /// For each group, its largest unique key.
    parents: &'a [Option<usize>],
    chosen: Vec<Chosen>,
    /// For each key, those of as many of its table's chosen rows as have been followed.
    targets: Vec<Vec<u32>>,
}

/// Gives a schema its synopses, and its keys their references.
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
    let mut drawn = DRAWN_ROWS;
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
        } else if drawn == FEWEST_DRAWN_ROWS {
            context.monitor.notice(
                "the tables refer to each other too densely for join synopses, which are left out",
            );
            return Ok(());
        }
        drawn /= 2;
    };
    for (source, chosen) in sources.iter().zip(&draw.chosen) {
        let block = source.gather(context, &Picks::new(chosen.rows.iter().copied()))?;
        let columns = (0..block.width)
            .map(|column| block.rows().map(|row| row[column]).collect())
            .collect();
        let rows = Sample::new(columns, &vec![0; block.len()]);
        schema.synopses.push(Synopsis {
            rows,
            drawn: drawn.min(source.drawn_at.len()),
        });
    }
    for (at, (key, mut targets)) in keys.keys.iter().zip(draw.targets).enumerate() {
        targets.resize(draw.chosen[key.table].rows.len(), NO_ROW);
        let parent = parents[key.group];
        schema.keys[at].references = (parent != Some(at)).then(|| {
            References::new(
                parent,
                thinning(key, parent.map(|parent| &keys.keys[parent])),
                targets,
            )
        });
    }
    Ok(())
}

fn thinning(key: &Key, parent: Option<&Key>) -> u32 {
    if key.is_whole || parent.is_some_and(|parent| parent.is_whole) {
        1
    } else {
        key.group_values.thinning
    }
}

impl Draw<'_> {
    /// Gives whether the synopses fit. The last round adds rows only so that their values can be compared.
    fn fill(&mut self, drawn: usize) -> Result<bool> {
        for source in self.sources {
            let mut chosen = Chosen::default();
            source
                .drawn_at
                .iter()
                .take(drawn)
                .for_each(|&row| _ = chosen.place_of(row));
            self.chosen.push(chosen);
        }
        for _ in 0..=DEEPEST_REFERENCE {
            let known: Vec<_> = self.chosen.iter().map(|chosen| chosen.rows.len()).collect();
            for group in 0..self.keys.groups() {
                self.follow(group, &known)?;
                if self.bytes() > MOST_BYTES {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Follows a group's keys from the first `known` rows of each table.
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
        for at in pending {
            let key = &keys[at];
            let rows =
                self.chosen[key.table].rows[self.targets[at].len()..known[key.table]].to_vec();
            let (picks, thinning) = (Picks::new(rows.iter().copied()), thinning(key, parent));
            for (row, value) in rows.into_iter().zip(key.values.gather(&picks)?) {
                // A common value is always numbered, so its rows are thinned here to have the others' chance.
                let is_followed =
                    key.group_values.weight(value) > 1 || row.is_multiple_of(thinning);
                self.targets[at].push(match parent {
                    _ if value == NULL_VALUE || value == LEFT_OUT || !is_followed => NO_ROW,
                    Some(parent) => parent_rows[value as usize]
                        .map_or(NO_ROW, |row| self.chosen[parent.table].place_of(row)),
                    None => value,
                });
            }
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        let of_ranks = self
            .sources
            .iter()
            .zip(&self.chosen)
            .map(|(source, chosen)| {
                let bits: usize = source
                    .marginals
                    .iter()
                    .map(|marginal| Planes::depth(marginal.ranks() - 1))
                    .sum();
                chosen.rows.len() * bits / 8
            });
        let of_targets = self
            .keys
            .keys
            .iter()
            .map(|key| self.chosen[key.table].rows.len() * size_of::<u32>());
        of_ranks.chain(of_targets).sum()
    }
}
