//! Comparing values in their btree order.

use std::cmp::Ordering;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::value::Value;

/// Compares two values of the types that a btree comparison function takes.
pub type Comparator<'a> = &'a mut dyn FnMut(Value, Value) -> Ordering;

/// Lends `work` a btree comparison function, bound to a collation. It is only lent, because a function such as
/// `record_cmp` keeps a cache in the current memory context.
pub fn with_comparator<T>(function: Oid, collation: Oid, work: impl FnOnce(Comparator) -> T) -> T {
    let mut info = pg_sys::FmgrInfo::default();
    // SAFETY: `fmgr_info` fills in the struct, or raises an error if there is no such function.
    unsafe { pg_sys::fmgr_info(function, &mut info) };
    work(&mut |left, right| {
        let (left, right) = (left.datum(), right.datum());
        // SAFETY: the function takes these types, and its memory context belongs to one of our callers.
        let sign = unsafe { pg_sys::FunctionCall2Coll(&mut info, collation, left, right) };
        (sign.value() as i32).cmp(&0)
    })
}
