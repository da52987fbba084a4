//! A planner support function's request to simplify a call. The planner makes it with no check of
//! the right to execute either function.
//!
//! SAFETY, for this whole file: the request is read as its tag says, in the planner's memory.

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, NodeTag, Oid};

pub struct Simplification(*mut pg_sys::FuncExpr);

impl Simplification {
    /// `None` for any other kind of request.
    ///
    /// # Safety
    /// `request` must be the argument of a support function.
    pub(in crate::pg) unsafe fn from_request(request: Datum) -> Option<Self> {
        let request = request.cast_mut_ptr::<pg_sys::SupportRequestSimplify>();
        unsafe {
            ((*request).type_ == NodeTag::T_SupportRequestSimplify).then(|| Self((*request).fcall))
        }
    }

    pub fn function(&self) -> Oid {
        unsafe { (*self.0).funcid }
    }

    /// A NULL to stand in place of the call.
    pub(in crate::pg) fn null(&self) -> Datum {
        unsafe { pg_sys::makeNullConst((*self.0).funcresulttype, -1, Oid::INVALID) }.into()
    }
}
