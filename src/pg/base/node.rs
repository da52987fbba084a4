//! What the wrappers of PostgreSQL's nodes have in common.

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

/// Defines a `Copy` wrapper around a pointer to one of PostgreSQL's structs. Like a reference, the wrapper has a
/// lifetime, during which the struct and the nodes that it points to stay allocated.
macro_rules! wrapper {
    ($(#[$doc:meta])* $name:ident($raw:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name<'a>(*mut $raw, std::marker::PhantomData<&'a $raw>);

        #[allow(dead_code, reason = "not every wrapper needs each of these")]
        impl<'a> $name<'a> {
            /// # Safety
            /// `raw` must not be null, and must stay allocated for `'a`.
            pub(in crate::pg) unsafe fn from_raw(raw: *mut $raw) -> Self {
                Self(raw, std::marker::PhantomData)
            }

            /// Wraps each element of a `List`.
            ///
            /// # Safety
            /// `list` must be null or a list of such structs, which all stay allocated for `'a`. It must lose no
            /// element while the iterator is in use.
            pub(in crate::pg) unsafe fn list(
                list: *const pgrx::pg_sys::List,
            ) -> impl ExactSizeIterator<Item = Self> + Clone + use<'a> {
                // SAFETY: the caller promises that the list and each element stay allocated for `'a`.
                unsafe { crate::pg::base::list::items::<$raw>(list).map(|raw| Self::from_raw(raw)) }
            }

            pub(in crate::pg) fn raw(self) -> *mut $raw {
                self.0
            }

            /// Reads the struct. PostgreSQL may change it, so the reference must not be kept across a call.
            pub(in crate::pg) fn get(self) -> &'a $raw {
                // SAFETY: `from_raw` requires a pointer that is not null and stays valid for `'a`.
                unsafe { &*self.0 }
            }
        }
    };
}
pub(in crate::pg) use wrapper;

/// A struct that is identified by a node tag, so that a node can be cast to it safely, as by `castNode`.
///
/// # Safety
/// Every node with the tag `TAG` must be a `Self`.
pub(in crate::pg) unsafe trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($name:ident = $tag:ident),* $(,)?) => {$(
        // SAFETY: PostgreSQL names each tag after its struct.
        unsafe impl Tagged for pg_sys::$name {
            const TAG: NodeTag = NodeTag::$tag;
        }
    )*};
}

tagged! {
    Aggref = T_Aggref,
    AlternativeSubPlan = T_AlternativeSubPlan,
    ArrayExpr = T_ArrayExpr,
    CoerceToDomain = T_CoerceToDomain,
    Const = T_Const,
    FuncExpr = T_FuncExpr,
    OpExpr = T_OpExpr,
    Param = T_Param,
    RelabelType = T_RelabelType,
    SubLink = T_SubLink,
    SubPlan = T_SubPlan,
    Var = T_Var,
    WindowFunc = T_WindowFunc,
}
