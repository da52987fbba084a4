//! Comparing values in their btree order.

use std::cmp::Ordering;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::value::Value;

/// A btree comparison function, bound to a collation.
///
/// Keep one only in a local variable. It must not outlive the memory context in which it was made, where a function
/// such as `record_cmp` keeps its cache (`fn_mcxt`), and the compiler does not check that.
pub struct Comparator {
    function: pg_sys::FmgrInfo,
    collation: Oid,
}

impl Comparator {
    /// `function_oid` must be the btree comparison function of the types that will be compared.
    pub fn new(function_oid: Oid, collation: Oid) -> Self {
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: `fmgr_info` fills in the struct, or raises an error if there is no such function.
        unsafe { pg_sys::fmgr_info(function_oid, &mut function) };
        Self {
            function,
            collation,
        }
    }

    pub fn compare(&mut self, left: Value, right: Value) -> Ordering {
        let (function, left, right) = (&mut self.function, left.datum(), right.datum());
        // SAFETY: the function takes these types, and its memory context is alive; see `new` and the type.
        let sign = unsafe { pg_sys::FunctionCall2Coll(function, self.collation, left, right) };
        (sign.value() as i32).cmp(&0)
    }
}
