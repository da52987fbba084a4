//! Random queries and directly comparable pairs, on one table or on joined ones.

use std::ops::Range;

use monom_models::query::{NULL_RANK, Rank, Selection, is_gap};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::{Pair, Scan, Select, filters};
use crate::context::{Random, Stream, random};
use crate::joins::{Visit, Walk};
use crate::scope::{Focus, Scope};

/// The share of queries that are centred on a row, and so return one.
const CENTRED: f64 = 0.9;
const MOST_FILTERS: usize = 14;
/// Each table of a join gets as many filters as a random one of these.
const JOINED_FILTERS: [usize; 8] = [0, 0, 1, 1, 1, 2, 2, 3];
/// Draws before giving up on a table that has no range to vary.
const ATTEMPTS: usize = 40;

pub struct Generator<'a> {
    scope: &'a Scope,
    focus: Focus,
    walks: &'a [Walk],
    random: Random,
}

impl<'a> Generator<'a> {
    pub fn new(scope: &'a Scope, focus: Focus, seed: u64, stream: Stream) -> Self {
        Self {
            scope,
            focus,
            walks: scope.walks.of_stream(stream),
            random: random(seed, stream),
        }
    }

    pub fn query(&mut self) -> Select {
        let Focus::Table(table) = self.focus else {
            return self.join();
        };
        let source = &self.scope.tables[table];
        // People write few predicates; benchmarks write many.
        let most = source.operands.len().min(if self.random.random_bool(0.3) {
            4
        } else {
            MOST_FILTERS
        });
        let count = self.random.random_range(1..=most);
        let row = source
            .drawn
            .row(self.random.random_range(0..source.drawn.len()));
        let row = self.random.random_bool(CENTRED).then_some(row);
        Select::of_table(table, filters::around(source, row, count, &mut self.random))
    }

    pub fn queries(&mut self, count: usize) -> Vec<Select> {
        (0..count).map(|_| self.query()).collect()
    }

    /// A query of the same table that filters the same columns, with other constants.
    pub fn like(&mut self, scan: &Scan) -> Select {
        let source = &self.scope.tables[scan.table];
        let row = source
            .drawn
            .row(self.random.random_range(0..source.drawn.len()));
        let columns = scan.query.filters.iter().map(|filter| filter.column);
        Select::of_table(
            scan.table,
            filters::on_columns(source, Some(row), columns, &mut self.random),
        )
    }

    /// Fewer than `count` only if the table has hardly a range to vary.
    pub fn pairs(&mut self, count: usize) -> Vec<Pair> {
        let pair = |_| {
            self.chain(2)
                .and_then(|both| <[Select; 2]>::try_from(both).ok())
        };
        (0..count)
            .map_while(pair)
            .map(|[loose, tight]| Pair { loose, tight })
            .collect()
    }

    /// Queries that differ in one range, loosest first, each strictly within the one before.
    /// Half of the steps are of a single value, which is where estimators go wrong.
    pub fn chain(&mut self, length: usize) -> Option<Vec<Select>> {
        (0..ATTEMPTS).find_map(|_| {
            let (select, scan, column, mut range) = self.with_a_range()?;
            let ranks = self.scope.tables[select.scans[scan].table].marginals[column].ranks();
            let mut ranges = vec![range.clone()];
            while ranges.len() < length {
                range = self.loosened(range, ranks)?;
                ranges.insert(0, range.clone());
            }
            Some(
                ranges
                    .into_iter()
                    .map(|range| select.with(scan, column, Selection::of_ranks([range])))
                    .collect(),
            )
        })
    }

    /// A query, then two that divide its rows between them.
    pub fn division(&mut self) -> Option<[Select; 3]> {
        (0..ATTEMPTS).find_map(|_| {
            let (select, scan, column, range) = self.with_a_range()?;
            let cuts = range.start / 2 + 1..range.end / 2;
            let cut = 2 * (!cuts.is_empty()).then(|| self.random.random_range(cuts))?;
            let [left, right] = [range.start..cut, cut..range.end]
                .map(|part| select.with(scan, column, Selection::of_ranks([part])));
            Some([select, left, right])
        })
    }

    /// A query with a range that holds nothing.
    pub fn impossible(&mut self) -> Option<Select> {
        let (select, scan, column, _) = (0..ATTEMPTS).find_map(|_| self.with_a_range())?;
        Some(select.with(scan, column, Selection::default()))
    }

    /// A query on one table whose filters span their columns' whole domains.
    pub fn whole_domain(&mut self) -> Select {
        let mut select = self.query();
        select.scans.truncate(1);
        select.classes.clear();
        let source = &self.scope.tables[select.scans[0].table];
        for filter in &mut select.scans[0].query.filters {
            let marginal = &source.marginals[filter.column];
            let (first, last) = (marginal.rank_at(0), marginal.rank_at(marginal.rows() - 1));
            filter.selection = Selection::of_ranks(std::iter::once(first..last + 1));
        }
        select
    }

    /// A query, and one of its filters that is a single range of values.
    fn with_a_range(&mut self) -> Option<(Select, usize, usize, Range<Rank>)> {
        let select = self.query();
        let scan = self.random.random_range(0..select.scans.len());
        let filter = select.scans[scan].query.filters.choose(&mut self.random)?;
        let (column, range) = (filter.column, filter.selection.hull());
        let has_values =
            !self.scope.tables[select.scans[scan].table].dictionaries[column].is_empty();
        (filter.selection.spans().len() == 1 && range.start > NULL_RANK && has_values)
            .then_some((select, scan, column, range))
    }

    fn loosened(&mut self, range: Range<Rank>, ranks: Rank) -> Option<Range<Rank>> {
        // The named values left outside at each end. The ends of a generated range are values or open.
        let below = if is_gap(range.start) {
            0
        } else {
            range.start / 2 - 1
        };
        let above = (ranks - range.end) / 2;
        let downwards = above == 0 || (below > 0 && self.random.random());
        let room = Some(if downwards { below } else { above }).filter(|&room| room > 0)?;
        let steps = if self.random.random() {
            1
        } else {
            self.random.random_range(1..=room.div_ceil(2))
        };
        Some(if downwards {
            range.start - 2 * steps..range.end
        } else {
            range.start..range.end + 2 * steps
        })
    }

    /// A random tree of the joins, with filters around one of its result rows where it has one.
    fn join(&mut self) -> Select {
        let Scope { tables, keys, .. } = self.scope;
        let walk = &self.walks[self.random.random_range(0..self.walks.len())];
        let is_centred = self.random.random_bool(CENTRED);
        let scan = |visit: &Visit| {
            let (table, source) = (visit.table, &tables[visit.table]);
            let row = is_centred.then_some(visit.ranks.as_slice());
            let count = JOINED_FILTERS[self.random.random_range(0..JOINED_FILTERS.len())];
            let mut query = filters::around(source, row, count, &mut self.random);
            // The planner turns a constant on a key into filters on both sides, and no join at all.
            query
                .filters
                .retain(|filter| !keys.has_column(table, &source.operands[filter.column].name));
            Scan {
                table,
                query,
                written: None,
            }
        };
        Select {
            scans: walk.members.iter().map(scan).collect(),
            classes: walk.classes.clone(),
        }
    }
}
