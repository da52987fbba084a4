//! Compares queries over ranks: whether two are the same query, and whether one contains another.

use std::hash::Hasher;

use monom_models::join::JoinEnd;
use monom_models::query::{Filter, Rank, Span, WHOLE};
use siphasher::sip::SipHasher13;

use super::schema::{LearnedColumn, LearnedSchema, LearnedTable};
use super::select::{Pair, Scan, Select};

/// Identifies a query by its tables' names, its joins and its filters' values. It does not depend on the order in which
/// they are written, nor on the seed, the other learned columns or the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct QueryHash(u64);

/// The two halves of all possible queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    Training,
    Scoring,
}

impl QueryHash {
    pub fn half(self) -> Half {
        match self.0 >> 63 {
            0 => Half::Training,
            _ => Half::Scoring,
        }
    }
}

impl LearnedSchema {
    pub fn hash(&self, select: &Select) -> QueryHash {
        let scans = select.scans.iter().map(|scan| self.scan_hash(scan));
        QueryHash(hash_set(scans.chain([self.joins_hash(select)])))
    }

    /// Whether the pair's loose query contains its tight one: they join the same tables, and no filter of the loose one
    /// is narrower. An `OR` across columns is compared only by what all of its arms have in common.
    pub fn is_ordered(&self, Pair { loose, tight }: &Pair) -> bool {
        let tables = |select: &Select| hash_set(select.scans.iter().map(|scan| scan.table as u64));
        let contains = |loose: &Scan, tight: &Scan| {
            let table = &self.tables[loose.table];
            let mut filters = loose.query.filters.iter();
            loose.table == tight.table && filters.all(|filter| table.is_implied(filter, tight))
        };
        let has_no_rows = |scan: &Scan| {
            let mut filters = scan.query.filters.iter();
            filters.any(|filter| self.tables[scan.table].selected_rows(filter) == 0.0)
        };
        let contains_a_scan = |loose: &Scan| tight.scans.iter().any(|tight| contains(loose, tight));
        tables(loose) == tables(tight)
            && self.joins_hash(loose) == self.joins_hash(tight)
            && (tight.scans.iter().any(has_no_rows) || loose.scans.iter().all(contains_a_scan))
    }

    fn scan_hash(&self, scan: &Scan) -> u64 {
        let table = &self.tables[scan.table];
        let filter = |filter: &Filter| table.columns[filter.column].filter_hash(filter);
        let terms = scan.query.terms().iter();
        let terms = terms.map(|term| hash_set(term.iter().map(filter)));
        hash_set(terms.chain([hash_text(&table.name.name)]))
    }

    fn joins_hash(&self, select: &Select) -> u64 {
        let end = |end: &JoinEnd| {
            let table = &self.tables[select.scans[end.member].table].name.name;
            let columns = self.keys[end.key].columns.iter();
            let names = columns.map(|column| &column.name).chain([table]);
            hash_set(names.map(|name| hash_text(name)))
        };
        let classes = select.classes.iter();
        hash_set(classes.map(|class| hash_set(class.iter().map(end))))
    }
}

impl LearnedTable {
    fn selected_rows(&self, Filter { column, selection }: &Filter) -> f64 {
        self.columns[*column].marginal.selected_rows(selection)
    }

    /// Whether `filter` passes every row that the scan's own filter on that column does. Rows are compared, and not
    /// ranks, since `x > 4` and `x >= 5` differ only in a gap that may hold none.
    fn is_implied(&self, filter: &Filter, scan: &Scan) -> bool {
        let marginal = &self.columns[filter.column].marginal;
        let mut filters = scan.query.filters.iter();
        match filters.find(|own| own.column == filter.column) {
            Some(own) => {
                let both = own.selection.intersection(&filter.selection);
                // Within a gap the rows are interpolated, so two ways to write one bound may differ by a value.
                let spans = own.selection.spans().iter().chain(filter.selection.spans());
                let gaps = spans.filter(|span| span.fraction != WHOLE);
                let value_rows = |span: &Span| {
                    marginal.count(span.start) as f64
                        / f64::from(marginal.distinct_in_gap(span.start).max(1))
                };
                let missed = self.selected_rows(own) - marginal.selected_rows(&both);
                missed.round() <= gaps.map(value_rows).sum::<f64>().ceil()
            }
            None => self.selected_rows(filter) == marginal.rows() as f64,
        }
    }
}

impl LearnedColumn {
    fn filter_hash(&self, filter: &Filter) -> u64 {
        let mut hasher = SipHasher13::new();
        hasher.write(self.column.name.as_bytes());
        for &Span {
            start,
            end,
            fraction,
        } in filter.selection.spans()
        {
            self.write_rank(start, &mut hasher);
            self.write_rank(end - 1, &mut hasher);
            hasher.write_u32(WHOLE - fraction);
        }
        hasher.finish()
    }

    /// Hashes a rank by the value at or below it, since its number depends on the rest of the dictionary.
    fn write_rank(&self, rank: Rank, hasher: &mut SipHasher13) {
        let is_last = rank + 1 == self.marginal.ranks();
        hasher.write(&[0, (rank % 2) as u8, is_last.into(), (rank < 2).into()]);
        if rank >= 2 && !is_last {
            hasher.write(self.dictionary.get(usize::from(rank / 2) - 1).as_bytes());
        }
    }
}

fn hash_text(text: &str) -> u64 {
    SipHasher13::new().hash(text.as_bytes())
}

/// Combines hashes so that their order makes no difference.
fn hash_set(hashes: impl Iterator<Item = u64>) -> u64 {
    let mix = |hash: u64| SipHasher13::new().hash(&hash.to_le_bytes());
    hashes.map(mix).fold(0, u64::wrapping_add)
}
