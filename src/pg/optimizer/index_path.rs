//! An index scan, its conditions, and the cost that its access method gives it.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::index::Index;
use super::param_path_info::ParamPathInfo;
use super::path::Path;
use super::restrict_info::RestrictInfo;
use crate::pg::base::error_boundary::Finally;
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
    pub startup: f64,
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

    /// Returns the indexes that a plain or a bitmap scan reads, and the fraction of the table's rows that they find.
    pub fn all_of(path: Path<'a>) -> Option<(Vec<Self>, f64)> {
        if path.get().type_ != NodeTag::T_BitmapHeapPath {
            return Self::of(path).map(|index| (vec![index], index.selectivity()));
        }
        // SAFETY: a bitmap's tree has only index paths, ANDs and ORs, and the last two have the same fields.
        unsafe {
            let top = Path::from_raw((*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual);
            let combined = |path: Path| &*path.raw().cast::<pg_sys::BitmapAndPath>();
            let (mut pending, mut indexes) = (vec![top], Vec::new());
            while let Some(path) = pending.pop() {
                match Self::of(path) {
                    Some(index) => indexes.push(index),
                    None => pending.extend(Path::list(combined(path).bitmapquals)),
                }
            }
            Some((
                indexes,
                Self::of(top).map_or_else(|| combined(top).bitmapselectivity, Self::selectivity),
            ))
        }
    }

    /// Whether the index has no order, and so may be of a kind that returns rows which fail its conditions.
    pub fn may_be_lossy(self) -> bool {
        self.index().sortopfamily.is_null()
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
        self.path().param_info()
    }

    pub fn path(self) -> Path<'a> {
        // SAFETY: an `IndexPath` starts with a `Path`.
        unsafe { Path::from_raw(self.raw().cast()) }
    }

    /// Returns the fraction of the table's rows that the index finds, once the path has been costed.
    fn selectivity(self) -> f64 {
        self.get().indexselectivity
    }

    /// Returns the index conditions, in the order of the index's columns.
    pub fn clauses(self) -> impl Iterator<Item = IndexClause<'a>> {
        // SAFETY: `indexclauses` is the path's list of them.
        unsafe { IndexClause::list(self.get().indexclauses) }
    }

    /// Whether one of the index conditions was derived from this clause. The planner makes a join's equality anew from
    /// its equivalence class for each use.
    pub fn has_clause(self, clause: RestrictInfo) -> bool {
        let class = clause.get().parent_ec;
        let is_same =
            |own: RestrictInfo| own == clause || (!class.is_null() && own.get().parent_ec == class);
        self.clauses().any(|own| is_same(own.restrict_info()))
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
            Some(IndexKey {
                expression: self.scanned_index().key(column)?,
                opfamily: *index.sortopfamily.add(column),
                collation: *index.indexcollations.add(column),
                is_descending: *index.reverse_sort.add(column) != is_backward,
                are_nulls_first: *index.nulls_first.add(column) != is_backward,
            })
        }
    }

    /// Sets the path's rows from its relation's. `cost_index` divides a partial path's rows after `amcostestimate`.
    pub fn update_rows(self) {
        self.path().update_rows(false)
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
    /// Replaces the selectivity of a scan of `index`, whose table has `tuples` rows, and charges for the entries and pages
    /// that this adds or saves. The cost changes at most in proportion, since repeated scans find their pages cached.
    pub fn set_selectivity(&mut self, selectivity: f64, index: Index, tuples: f64) {
        let selectivity = selectivity.min(1.0);
        let [old, new] = [self.selectivity, selectivity].map(|it| (it * tuples).max(1.0));
        let pages_per_entry = f64::from(index.get().pages) / index.tuples().max(1.0);
        // SAFETY: settings change only on this thread.
        let per_entry = unsafe {
            pg_sys::cpu_index_tuple_cost
                + pg_sys::cpu_operator_cost
                + pg_sys::random_page_cost * pages_per_entry
        };
        self.total += (new - old) * per_entry.min((self.total - self.startup) / old);
        self.selectivity = selectivity;
    }
}
