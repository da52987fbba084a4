//! Generates random queries and directly comparable pairs, on one table or on joins.
//!
//! A hash divides all possible queries into two halves, one for training and one for scoring. A generator discards what
//! it draws from the wrong half, so that no test query is a training query, whatever the seeds and sizes.

use std::ops::Range;

use monom_models::query::{NULL_RANK, Rank, Selection, is_gap};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::compare::Half;
use super::schema::LearnedSchema;
use super::{Pair, Scan, Select, Split, filters};
use crate::context::{Random, Stream, random};
use crate::joins::{JoinedRow, RandomJoin};
use crate::scope::{Focus, Scope};

/// The fraction of queries whose filters are centred on an existing row, so that they return at least that row.
const CENTRED_FRACTION: f64 = 0.9;
const MAX_FILTERS: usize = 14;
/// The number of filters on each table of a join is drawn uniformly from this list.
const JOINED_FILTERS: [usize; 8] = [0, 0, 1, 1, 1, 2, 2, 3];
/// How many queries to draw before giving up on finding one with a range filter to vary.
const MAX_ATTEMPTS: usize = 100;
/// How many ways to loosen or split a range are drawn before giving up on finding one in the generator's half.
const MAX_VARIATIONS: usize = 4;
/// After this many queries in a row from the wrong half, the generator's own half is taken to be empty.
const MAX_DISCARDED: usize = 2000;

/// A seeded source of random queries for one table's model or for the join model.
pub struct Generator<'a> {
    scope: &'a Scope,
    focus: Focus,
    random_joins: &'a [RandomJoin],
    random: Random,
    schema: LearnedSchema,
    /// The half that queries are drawn from, or `None` for both.
    half: Option<Half>,
}

/// A query, and one of its filters that is a single range of ranks.
struct RangeQuery {
    select: Select,
    scan: usize,
    column: usize,
    range: Range<Rank>,
}

impl RangeQuery {
    /// Returns the query with `range` in place of the filter's own range.
    fn with_range(&self, range: Range<Rank>) -> Select {
        self.select
            .with_selection(self.scan, self.column, Selection::of_ranks([range]))
    }
}

impl<'a> Generator<'a> {
    pub fn new(scope: &'a Scope, focus: Focus, seed: u64, stream: Stream) -> Self {
        Self {
            scope,
            focus,
            random_joins: scope.random_joins.for_stream(stream),
            random: random(seed, stream),
            schema: LearnedSchema::of_scope(scope),
            half: match stream {
                Stream::ScoringQueries => Some(Half::Scoring),
                Stream::Groups => None,
                _ => Some(Half::Training),
            },
        }
    }

    /// Whether the generator has kept to its half. It does unless that half is empty, as it can be for a table with just
    /// a few distinct rows.
    pub fn has_kept_to_its_half(&self) -> bool {
        self.half.is_some()
    }

    fn is_in_own_half(&self, select: &Select) -> bool {
        self.half
            .is_none_or(|half| self.schema.hash(select).half() == half)
    }

    pub fn query(&mut self) -> Select {
        for _ in 0..MAX_DISCARDED {
            let select = self.query_of_either_half();
            if self.is_in_own_half(&select) {
                return select;
            }
        }
        self.half = None;
        self.query_of_either_half()
    }

    fn query_of_either_half(&mut self) -> Select {
        let Focus::Table(table) = self.focus else {
            return self.join_query();
        };
        let source = &self.scope.tables[table];
        // Hand-written queries have few predicates, and benchmarks many, so draw both kinds.
        let max_filters = if self.random.random_bool(0.3) {
            4
        } else {
            MAX_FILTERS
        };
        let count = self
            .random
            .random_range(1..=max_filters.min(source.operands.len()));
        let row = source
            .drawn
            .row(self.random.random_range(0..source.drawn.len()));
        let row = self.random.random_bool(CENTRED_FRACTION).then_some(row);
        Select::of_table(table, filters::around(source, row, count, &mut self.random))
    }

    pub fn queries(&mut self, count: usize) -> Vec<Select> {
        (0..count).map(|_| self.query()).collect()
    }

    /// Draws a query that filters the same columns of the same table as `scan`, with new constants.
    pub fn query_like(&mut self, scan: &Scan) -> Option<Select> {
        let source = &self.scope.tables[scan.table];
        (0..MAX_ATTEMPTS).find_map(|_| {
            let row = source
                .drawn
                .row(self.random.random_range(0..source.drawn.len()));
            let columns = scan.query.filters.iter().map(|filter| filter.column);
            let query = filters::on_columns(source, Some(row), columns, &mut self.random);
            Some(Select::of_table(scan.table, query)).filter(|select| self.is_in_own_half(select))
        })
    }

    /// Draws `count` directly comparable pairs, or fewer if the table has hardly any range to vary.
    pub fn pairs(&mut self, count: usize) -> Vec<Pair> {
        let pair = |_| {
            self.nested_queries(2)
                .and_then(|both| <[Select; 2]>::try_from(both).ok())
        };
        (0..count)
            .map_while(pair)
            .map(|[loose, tight]| Pair { loose, tight })
            .collect()
    }

    /// Draws `length` queries that differ in one range, loosest first, each strictly within the one before. Half of the
    /// steps are of a single value, which is where estimators tend to break monotonicity.
    pub fn nested_queries(&mut self, length: usize) -> Option<Vec<Select>> {
        // These are drawn once for all attempts, since a single step more often finds no query in the right half.
        let single_steps = Vec::from_iter((1..length).map(|_| self.random.random::<bool>()));
        (0..MAX_ATTEMPTS).find_map(|_| {
            let query = self.range_query()?;
            let table = query.select.scans[query.scan].table;
            let ranks = self.scope.tables[table].marginals[query.column].ranks();
            let mut range = query.range.clone();
            let mut chain = vec![query.select.clone()];
            for &is_single in &single_steps {
                range = (0..MAX_VARIATIONS).find_map(|_| {
                    self.loosened(range.clone(), ranks, is_single)
                        .filter(|range| self.is_in_own_half(&query.with_range(range.clone())))
                })?;
                chain.insert(0, query.with_range(range.clone()));
            }
            Some(chain)
        })
    }

    /// Draws `count` splits, or fewer if the table has hardly any range to split.
    pub fn splits(&mut self, count: usize) -> Vec<Split> {
        let split = |_| (0..MAX_ATTEMPTS * MAX_VARIATIONS).find_map(|_| self.split());
        (0..count).map_while(split).collect()
    }

    fn split(&mut self) -> Option<Split> {
        let query = self.range_query()?;
        let Range { start, end } = query.range;
        // Cut at a dictionary value, whose rank is even.
        let cuts = start / 2 + 1..end / 2;
        if cuts.is_empty() {
            return None;
        }
        let cut = 2 * self.random.random_range(cuts);
        let [left, right] = [start..cut, cut..end].map(|part| query.with_range(part));
        (self.is_in_own_half(&left) && self.is_in_own_half(&right)).then_some([
            query.select,
            left,
            right,
        ])
    }

    /// Draws a query with an empty range, which no row satisfies.
    pub fn impossible_query(&mut self) -> Option<Select> {
        let query = (0..MAX_ATTEMPTS).find_map(|_| self.range_query())?;
        Some(
            query
                .select
                .with_selection(query.scan, query.column, Selection::default()),
        )
    }

    /// Draws a query on one table whose filters span their columns' whole domains.
    pub fn whole_domain_query(&mut self) -> Select {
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

    /// Draws a query and picks one of its filters. Returns `None` unless that is a single range of non-NULL values.
    fn range_query(&mut self) -> Option<RangeQuery> {
        let select = self.query();
        let scan = self.random.random_range(0..select.scans.len());
        let filter = select.scans[scan].query.filters.choose(&mut self.random)?;
        let (column, range) = (filter.column, filter.selection.hull());
        let has_values =
            !self.scope.tables[select.scans[scan].table].dictionaries[column].is_empty();
        (filter.selection.spans().len() == 1 && range.start > NULL_RANK && has_values).then_some(
            RangeQuery {
                select,
                scan,
                column,
                range,
            },
        )
    }

    /// Widens `range` at one end: by one dictionary value if the step `is_single`, and otherwise by up to half of
    /// the values outside that end. Returns `None` if no value is left outside.
    fn loosened(
        &mut self,
        range: Range<Rank>,
        ranks: Rank,
        is_single: bool,
    ) -> Option<Range<Rank>> {
        // Count the dictionary values beyond each end. The ends of a generated range are values or open.
        let below = if is_gap(range.start) {
            0
        } else {
            range.start / 2 - 1
        };
        let above = (ranks - range.end) / 2;
        let downwards = above == 0 || (below > 0 && self.random.random());
        let outside = if downwards { below } else { above };
        if outside == 0 {
            return None;
        }
        let steps = if is_single {
            1
        } else {
            self.random.random_range(1..=outside.div_ceil(2))
        };
        Some(if downwards {
            range.start - 2 * steps..range.end
        } else {
            range.start..range.end + 2 * steps
        })
    }

    /// Draws a join query: a random join tree, usually with filters centred on one of its result rows.
    fn join_query(&mut self) -> Select {
        let Scope { tables, keys, .. } = self.scope;
        let tree = &self.random_joins[self.random.random_range(0..self.random_joins.len())];
        let is_centred = self.random.random_bool(CENTRED_FRACTION);
        let scan = |member: &JoinedRow| {
            let (table, source) = (member.table, &tables[member.table]);
            let row = is_centred.then_some(member.ranks.as_slice());
            let count = JOINED_FILTERS[self.random.random_range(0..JOINED_FILTERS.len())];
            let mut query = filters::around(source, row, count, &mut self.random);
            // Drop filters on join keys: for `key = constant` the planner filters both sides and drops the join clause.
            query
                .filters
                .retain(|filter| !keys.has_column(table, &source.operands[filter.column].name));
            Scan::generated(table, query)
        };
        Select {
            scans: tree.members.iter().map(scan).collect(),
            classes: tree.classes.clone(),
        }
    }
}
