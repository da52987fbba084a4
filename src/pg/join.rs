//! A join that the planner is building, and PostgreSQL's own estimates for it.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use pgrx::pg_sys::{self, JoinType};

use super::rel::{Clause, Rel, RelSet, Root};
use super::{items, list_of};

/// Two relations that are being joined.
#[derive(Clone, Copy)]
pub struct Join {
    pub root: Root,
    pub result: Rel,
    /// For a left, semi or anti join the preserved side comes first.
    pub sides: [Rel; 2],
    special: *mut pg_sys::SpecialJoinInfo,
    clauses: *mut pg_sys::List,
}

impl Join {
    pub(super) fn new(
        root: Root,
        result: Rel,
        mut sides: [Rel; 2],
        extra: &pg_sys::JoinPathExtraData,
    ) -> Self {
        if !RelSet::from_raw(unsafe { (*extra.sjinfo).min_righthand }).is_subset(&sides[1].set()) {
            sides.reverse();
        }
        Self {
            root,
            result,
            sides,
            special: extra.sjinfo,
            clauses: extra.restrictlist,
        }
    }

    pub fn kind(self) -> JoinType::Type {
        unsafe { (*self.special).jointype }
    }

    pub fn clauses(self) -> impl Iterator<Item = Clause> + Clone {
        unsafe { items(self.clauses) }.map(Clause)
    }

    /// PostgreSQL's estimate of this join's rows for each row of its preserved side.
    pub fn rows_per_outer_row(self) -> f64 {
        self.estimate(self.special, self.clauses, self.sides[1].rows()) / Self::MANY
    }

    /// PostgreSQL's selectivity for an inner join of the two sides on some clauses.
    pub fn selectivity(self, clauses: impl IntoIterator<Item = Clause>) -> f64 {
        let list: *mut pg_sys::List = list_of(clauses.into_iter().map(|clause| clause.0));
        if list.is_null() {
            return 1.0;
        }
        let mut inner: pg_sys::SpecialJoinInfo = pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_INNER,
            ..unsafe { *self.special }
        };
        self.estimate(&mut inner, list, Self::MANY) / (Self::MANY * Self::MANY)
    }

    /// So many rows that PostgreSQL's rounding of the result is lost in it.
    const MANY: f64 = 1e30;

    fn estimate(
        self,
        special: *mut pg_sys::SpecialJoinInfo,
        clauses: *mut pg_sys::List,
        inner_rows: f64,
    ) -> f64 {
        let mut result: pg_sys::RelOptInfo = *self.result.get();
        let mut outer: pg_sys::RelOptInfo = pg_sys::RelOptInfo {
            rows: Self::MANY,
            ..*self.sides[0].get()
        };
        let mut inner: pg_sys::RelOptInfo = pg_sys::RelOptInfo {
            rows: inner_rows,
            ..*self.sides[1].get()
        };
        unsafe {
            pg_sys::set_joinrel_size_estimates(
                self.root.0,
                &mut result,
                &mut outer,
                &mut inner,
                special,
                clauses,
            )
        };
        result.rows
    }
}

impl Rel {
    /// The clauses of a join's cheapest path.
    pub fn join_clauses(self) -> impl Iterator<Item = Clause> {
        let paths = unsafe { items(self.get().pathlist) };
        paths
            .filter_map(|path| unsafe { join_beneath(path) })
            .take(1)
            .flat_map(|path| unsafe {
                // A nested loop hands some of them to its inner scan.
                let handed = (*(*path).innerjoinpath)
                    .param_info
                    .as_ref()
                    .map_or(std::ptr::null_mut(), |own| own.ppi_clauses);
                items((*path).joinrestrictinfo)
                    .chain(items(handed))
                    .map(Clause)
            })
    }
}

unsafe fn join_beneath(path: *mut pg_sys::Path) -> Option<*mut pg_sys::JoinPath> {
    use pg_sys::NodeTag::{
        T_GatherMergePath, T_GatherPath, T_HashPath, T_MergePath, T_NestPath, T_ProjectionPath,
        T_SortPath,
    };
    unsafe {
        match (*path).type_ {
            T_NestPath | T_MergePath | T_HashPath => Some(path.cast()),
            T_ProjectionPath => join_beneath((*path.cast::<pg_sys::ProjectionPath>()).subpath),
            T_GatherPath => join_beneath((*path.cast::<pg_sys::GatherPath>()).subpath),
            T_GatherMergePath => join_beneath((*path.cast::<pg_sys::GatherMergePath>()).subpath),
            T_SortPath => join_beneath((*path.cast::<pg_sys::SortPath>()).subpath),
            _ => None,
        }
    }
}
