//! The planner's request to a support function to simplify a call. The planner makes it without checking the EXECUTE
//! privilege on either function.

use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

/// A copy of the function call that a `SupportRequestSimplify` is about. Its pointers are never followed.
pub struct Simplification(pg_sys::FuncExpr);

impl Simplification {
    /// Reads a `SupportRequestSimplify`. Returns `None` for any other kind of request.
    ///
    /// # Safety
    /// `request` must be the argument of a support function.
    pub(super) unsafe fn from_request(request: Datum) -> Option<Self> {
        let request = request.cast_mut_ptr::<pg_sys::SupportRequestSimplify>();
        // SAFETY: every request starts with a tag, and `fcall` is read only if the tag says that it exists.
        unsafe {
            ((*request).type_ == NodeTag::T_SupportRequestSimplify).then(|| Self(*(*request).fcall))
        }
    }

    pub fn function(&self) -> Oid {
        self.0.funcid
    }

    /// Makes a NULL constant to replace the call, in the current memory context.
    pub(super) fn null_const(&self) -> Datum {
        // SAFETY: the call only looks up the type and allocates a node.
        unsafe { pg_sys::makeNullConst(self.0.funcresulttype, -1, Oid::INVALID) }.into()
    }
}
