//! An index scan, its conditions, and the cost that its access method gives it.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::index::Index;
use super::param_path_info::ParamPathInfo;
use super::path::Path;
use super::restrict_info::RestrictInfo;
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::expr::Expr;

wrapper! {
    /// An index scan or index-only scan, or the index part of a bitmap scan.
    IndexPath(pg_sys::IndexPath)
}

wrapper! {
    /// One of the query's clauses, as an index scan uses it.
    IndexClause(pg_sys::IndexClause)
}

/// A column of an ordered index, in the direction in which one scan reads it.
pub struct IndexKey<'a> {
    pub expression: Expr<'a>,
    pub opfamily: Oid,
    pub collation: Oid,
    pub is_descending: bool,
    pub are_nulls_first: bool,
}

/// The selectivity that PostgreSQL is to use for one of an index scan's quals.
pub struct QualSelectivity<'a> {
    pub qual: RestrictInfo<'a>,
    /// `None` hides the qual, so that PostgreSQL does not pair it with the other end of its range.
    pub selectivity: Option<f64>,
}

/// The outputs of `amcostestimate` that we correct.
pub struct IndexCost {
    pub total: f64,
    pub selectivity: f64,
}

impl<'a> IndexClause<'a> {
    /// Returns the query's clause that this was derived from.
    pub fn restrict_info(self) -> RestrictInfo<'a> {
        // SAFETY: the planner never frees a `RestrictInfo`.
        unsafe { RestrictInfo::from_raw(self.get().rinfo) }
    }

    /// Returns the index column that the clause is on, counting from zero.
    pub fn column(self) -> i16 {
        self.get().indexcol
    }

    /// Returns the conditions that the index checks for the clause, such as two bounds for a `LIKE`.
    pub fn quals(self) -> impl Iterator<Item = RestrictInfo<'a>> {
        // SAFETY: the planner never frees a `RestrictInfo`.
        unsafe { RestrictInfo::list(self.get().indexquals) }
    }
}

impl<'a> IndexPath<'a> {
    /// Returns the path as an index scan, which returns rows in the index's order. A bitmap scan is not one.
    pub fn of(path: Path<'a>) -> Option<Self> {
        // SAFETY: the tag says that it is an `IndexPath`.
        (path.get().type_ == NodeTag::T_IndexPath)
            .then(|| unsafe { Self::from_raw(path.raw().cast()) })
    }

    /// Like [`Self::of`], but also looks into a bitmap scan that uses a single index.
    pub fn of_plain_or_bitmap(path: Path<'a>) -> Option<Self> {
        if path.get().type_ != NodeTag::T_BitmapHeapPath {
            return Self::of(path);
        }
        // SAFETY: the tag says that it is a `BitmapHeapPath`, whose input lives as long as it does.
        Self::of(unsafe {
            Path::from_raw((*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual)
        })
    }

    fn index(self) -> &'a pg_sys::IndexOptInfo {
        // SAFETY: the index belongs to the relation, which outlives its paths.
        unsafe { &*self.get().indexinfo }
    }

    pub fn scanned_index(self) -> Index<'a> {
        // SAFETY: an index lives as long as its paths.
        unsafe { Index::from_raw(self.get().indexinfo) }
    }

    pub fn param_info(self) -> Option<ParamPathInfo<'a>> {
        let info = self.get().path.param_info;
        // SAFETY: a `ParamPathInfo` belongs to the relation, which outlives its paths.
        (!info.is_null()).then(|| unsafe { ParamPathInfo::from_raw(info) })
    }

    /// Returns the index conditions, in the order of the index's columns.
    pub fn clauses(self) -> impl Iterator<Item = IndexClause<'a>> {
        // SAFETY: `indexclauses` is the path's list of them.
        unsafe { IndexClause::list(self.get().indexclauses) }
    }

    /// Whether one of the index conditions was derived from this clause.
    pub fn has_clause(self, clause: RestrictInfo) -> bool {
        self.clauses().any(|own| own.restrict_info() == clause)
    }

    /// Whether the index returns only rows that pass one of the table's clauses, by a condition or by its predicate.
    pub fn enforces(self, clause: RestrictInfo) -> bool {
        self.has_clause(clause) || self.scanned_index().implies(clause)
    }

    /// Whether the index is unique, and the scan has an equality for each of its columns.
    pub fn finds_one_row(self) -> bool {
        let has_equality = |column: i32| {
            self.clauses().any(|indexed| {
                i32::from(indexed.column()) == column && indexed.restrict_info().is_equality()
            })
        };
        self.index().unique && (0..self.index().nkeycolumns).all(has_equality)
    }

    /// Returns one of the index's key columns. `None` past the last one, and if the index has no order.
    pub fn key(self, column: usize) -> Option<IndexKey<'a>> {
        let index = self.index();
        if index.sortopfamily.is_null() || column >= index.nkeycolumns as usize {
            return None;
        }
        let is_backward = self.get().indexscandir == pg_sys::ScanDirection::BackwardScanDirection;
        // SAFETY: in an ordered index, each of these arrays has a slot for every key column.
        unsafe {
            let entry = items::<pg_sys::TargetEntry>(index.indextlist).nth(column)?;
            Some(IndexKey {
                expression: Expr::from_raw((*entry).expr.cast()),
                opfamily: *index.sortopfamily.add(column),
                collation: *index.indexcollations.add(column),
                is_descending: *index.reverse_sort.add(column) != is_backward,
                are_nulls_first: *index.nulls_first.add(column) != is_backward,
            })
        }
    }

    /// Sets the path's rows from its relation's. `cost_index` divides a partial path's rows after `amcostestimate`.
    pub fn update_rows(self) {
        // SAFETY: an `IndexPath` starts with a `Path`.
        unsafe { Path::from_raw(self.raw().cast()) }.update_rows(false)
    }

    /// Runs `cost` while PostgreSQL's cached selectivities for some quals are replaced.
    pub fn with_selectivities<T>(self, quals: &[QualSelectivity], cost: impl FnOnce() -> T) -> T {
        let rel = self.get().path.parent;
        let saved = |&QualSelectivity { qual, .. }| {
            (qual.raw(), qual.get().norm_selec, qual.get().pseudoconstant)
        };
        let before: Vec<_> = quals.iter().map(saved).collect();
        // SAFETY: the relation and the quals are allocated, and each changed field is restored, after an error too.
        unsafe {
            let extended_statistics = (*rel).statlist;
            let _restore = Finally(move || {
                (*rel).statlist = extended_statistics;
                for &(qual, selectivity, is_pseudoconstant) in before.iter().rev() {
                    ((*qual).norm_selec, (*qual).pseudoconstant) = (selectivity, is_pseudoconstant);
                }
            });
            // `clauselist_selectivity` would use extended statistics before it looks at a cached selectivity.
            if !quals.is_empty() {
                (*rel).statlist = std::ptr::null_mut();
            }
            for &QualSelectivity { qual, selectivity } in quals {
                match selectivity {
                    Some(selectivity) => (*qual.raw()).norm_selec = selectivity,
                    None => (*qual.raw()).pseudoconstant = true,
                }
            }
            cost()
        }
    }
}

impl IndexCost {
    /// Multiplies the selectivity by `factor`, and charges for the further index entries in a table of `tuples` rows.
    pub fn scale(&mut self, factor: f64, tuples: f64) {
        let selectivity = (self.selectivity * factor).min(1.0);
        // SAFETY: settings change only on this thread.
        let per_tuple = unsafe { pg_sys::cpu_index_tuple_cost + pg_sys::cpu_operator_cost };
        self.total += (selectivity - self.selectivity).max(0.0) * tuples * per_tuple;
        self.selectivity = selectivity;
    }
}
