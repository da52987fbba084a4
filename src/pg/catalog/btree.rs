//! A type's default btree order, and what its operators mean.
//!
//! SAFETY, for this whole file: as in `catalog.rs`.

use monom_models::query::Op;
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::function::is_compiled;

/// The btree strategies, from 1.
const STRATEGIES: [Op; 5] = [Op::Lt, Op::Le, Op::Eq, Op::Ge, Op::Gt];

#[derive(Clone, Copy, PartialEq)]
pub struct BtreeOrder {
    pub opfamily: Oid,
    /// The type that its operators take, which may be polymorphic.
    pub input_type: Oid,
}

/// An operator of an [`Order`].
#[derive(Clone, Copy)]
pub struct Comparison {
    pub op: Op,
    pub left: Oid,
    pub right: Oid,
}

impl Comparison {
    pub fn commuted(self) -> Self {
        Self {
            op: self.op.commuted(),
            left: self.right,
            right: self.left,
        }
    }
}

impl BtreeOrder {
    pub fn of(kind: Oid) -> Option<Self> {
        let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
        let entry = unsafe { &*pg_sys::lookup_type_cache(kind, wanted as i32) };
        (entry.cmp_proc != Oid::INVALID).then_some(Self {
            opfamily: entry.btree_opf,
            input_type: entry.btree_opintype,
        })
    }

    /// What an operator means, if it is one of the order's or the negator of its equality.
    pub fn comparison(self, operator: Oid) -> Option<Comparison> {
        self.member(operator).or_else(|| {
            let negator = self.member(unsafe { pg_sys::get_negator(operator) })?;
            (negator.op == Op::Eq).then_some(Comparison {
                op: Op::Ne,
                ..negator
            })
        })
    }

    fn member(self, operator: Oid) -> Option<Comparison> {
        let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
        unsafe {
            pg_sys::op_in_opfamily(operator, self.opfamily).then_some(())?;
            pg_sys::get_op_opfamily_properties(
                operator,
                self.opfamily,
                false,
                &mut strategy,
                &mut left,
                &mut right,
            );
        }
        Some(Comparison {
            op: *STRATEGIES.get(strategy as usize - 1)?,
            left,
            right,
        })
    }

    /// The function that compares values of these types. One that is a user's code counts as none,
    /// since it would be run on a model's values.
    pub fn compare_function(self, left: Oid, right: Oid) -> Option<Oid> {
        let function = unsafe { pg_sys::get_opfamily_proc(self.opfamily, left, right, 1) };
        (function != Oid::INVALID && is_compiled(function)).then_some(function)
    }
}
