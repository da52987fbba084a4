//! What the planner kept of a partitioned table, and which values a partition's bound admits.

use pgrx::pg_sys::{self, NodeTag};

use super::catalog::OpenRelation;
use super::datum::Value;
use super::expr::{Expr, Shape};
use super::rel::Rel;
use super::{Oid, items};

impl Rel {
    /// Its partitions that were not pruned, or `None` if it has no partitions.
    fn partitions(self) -> Option<impl Iterator<Item = Self>> {
        let own: &pg_sys::RelOptInfo = self.get();
        // SAFETY: the array has a place for each partition, which is null for a pruned one.
        let all = (own.nparts > 0 && !own.part_rels.is_null())
            .then(|| unsafe { std::slice::from_raw_parts(own.part_rels, own.nparts as usize) })?;
        Some(all.iter().copied().filter(|rel| !rel.is_null()).map(Self))
    }

    pub fn is_pruned(self) -> bool {
        // SAFETY: takes any set.
        unsafe { pg_sys::bms_num_members(self.get().live_parts) < self.get().nparts }
    }

    /// Its rows in the partitions that were not pruned, and at least one for each.
    pub fn live_tuples(self) -> f64 {
        self.partitions()
            .map_or(self.size().tuples.max(1.0), |own| {
                own.map(Self::live_tuples).sum()
            })
    }

    /// Gives its plain paths rows that may be a fraction, for an Append to add up. The planner does
    /// not expect that of a join's input, so nothing changes where partitions may be joined one by one.
    pub fn set_path_rows(self, rows: f64) {
        // SAFETY: the list holds paths, and only a number is written.
        unsafe {
            let paths = items::<pg_sys::Path>(self.get().pathlist)
                .filter(|&own| (*own).param_info.is_null());
            if !pg_sys::enable_partitionwise_join {
                paths.for_each(|path| (*path).rows = rows);
            }
        }
    }
}

pub struct HashBound {
    pub parent: Oid,
    pub modulus: u32,
    /// The numbers of the key's columns.
    pub key: Vec<i16>,
}

impl Expr {
    /// If this is the bound of a hash partition whose key is plain columns.
    pub fn hash_bound(self) -> Option<HashBound> {
        // SAFETY: the node is read as its tag says. The call's arguments are the parent's OID, the
        // modulus, the remainder and the key.
        let arguments: Vec<Self> = unsafe {
            let call: &pg_sys::FuncExpr =
                ((*self.0).type_ == NodeTag::T_FuncExpr).then(|| &*self.0.cast())?;
            (call.funcid.to_u32() == pg_sys::F_SATISFIES_HASH_PARTITION).then_some(())?;
            items(call.args).map(Self).collect()
        };
        let constant = |at: usize| match arguments.get(at)?.shape() {
            Shape::Constant(value) => Some(value?.datum.value() as u32),
            _ => None,
        };
        let number = |own: &Self| {
            if let Shape::Column { number, .. } = own.shape() {
                Some(number)
            } else {
                None
            }
        };
        let key: Vec<i16> = arguments
            .get(3..)?
            .iter()
            .map(number)
            .collect::<Option<_>>()?;
        Some(HashBound {
            parent: Oid::from_u32(constant(0)?),
            modulus: constant(1)?,
            key,
        })
    }
}

impl OpenRelation {
    /// Whether a row may have each of `values` in column `number`, given a `bound` that reads no
    /// other. The values must have the column's type, and `None` is NULL.
    pub fn admits(
        &self,
        bound: Expr,
        number: i16,
        values: impl Iterator<Item = Option<Value>>,
    ) -> Vec<bool> {
        // SAFETY: the steps of `ExecPartitionCheck`, on a row that is NULL but for the one column.
        // After an error, the abort frees the state and releases the row's descriptor.
        unsafe {
            let state: *mut pg_sys::EState = pg_sys::CreateExecutorState();
            let check = pg_sys::ExecPrepareCheck(super::list_of([bound.0]), state);
            let row =
                pg_sys::MakeSingleTupleTableSlot((*self.raw()).rd_att, &pg_sys::TTSOpsVirtual);
            let context: *mut pg_sys::ExprContext = pg_sys::CreateExprContext(state);
            (*context).ecxt_scantuple = pg_sys::ExecStoreAllNullTuple(row);
            let admits = |value: Option<Value>| {
                *(*row).tts_isnull.add(number as usize - 1) = value.is_none();
                *(*row).tts_values.add(number as usize - 1) =
                    value.map_or(0.into(), |own| own.datum);
                pg_sys::ExecCheck(check, context)
            };
            let admitted: Vec<bool> = values.map(admits).collect();
            pg_sys::ExecDropSingleTupleTableSlot(row);
            pg_sys::FreeExecutorState(state);
            admitted
        }
    }
}
