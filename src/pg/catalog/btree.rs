//! A type's default btree order, and what its operators mean.

use monom_models::query::Op;
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::function::support_function;
use super::syscache;

/// The btree strategies, in the order of their numbers, which start at 1.
const STRATEGIES: [Op; 5] = [Op::Lt, Op::Le, Op::Eq, Op::Ge, Op::Gt];
const BTORDER_PROC: i16 = 1;

/// A btree operator family, with the input type of one of its operator classes.
#[derive(Clone, Copy, PartialEq)]
pub struct BtreeOrder {
    pub opfamily: Oid,
    /// The type that the class's operators take, which may be polymorphic.
    pub input_type: Oid,
}

/// What an operator of a [`BtreeOrder`] means, with the types of its operands.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub op: Op,
    pub left: Oid,
    pub right: Oid,
}

impl Comparison {
    /// Looks up an operator in a btree operator family. Returns `None` if it is not a member.
    pub(in crate::pg) fn of(operator: Oid, opfamily: Oid) -> Option<Self> {
        let row = syscache::pg_amop(operator, opfamily)?;
        let op = *STRATEGIES.get(row.amopstrategy as usize - 1)?;
        let (left, right) = (row.amoplefttype, row.amoprighttype);
        Some(Self { op, left, right })
    }

    /// Returns the member of a btree operator family that has this meaning.
    pub(in crate::pg) fn operator(self, opfamily: Oid) -> Option<Oid> {
        let strategy = STRATEGIES.iter().position(|&op| op == self.op)? as i16 + 1;
        // SAFETY: the lookup takes any OIDs.
        let found =
            unsafe { pg_sys::get_opfamily_member(opfamily, self.left, self.right, strategy) };
        (found != Oid::INVALID).then_some(found)
    }

    pub fn commuted(self) -> Self {
        let (op, left, right) = (self.op.commuted(), self.right, self.left);
        Self { op, left, right }
    }
}

impl BtreeOrder {
    /// Returns the type's default order, or `None` if its values cannot be sorted.
    pub fn of(type_oid: Oid) -> Option<Self> {
        let flags = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
        // SAFETY: an entry of the type cache is never freed.
        let entry = unsafe { &*pg_sys::lookup_type_cache(type_oid, flags as i32) };
        (entry.cmp_proc != Oid::INVALID).then_some(Self {
            opfamily: entry.btree_opf,
            input_type: entry.btree_opintype,
        })
    }

    /// Returns what an operator means, if it is a member of the family or the negator of its equality.
    pub fn comparison(self, operator: Oid) -> Option<Comparison> {
        Comparison::of(operator, self.opfamily).or_else(|| {
            let negator = syscache::pg_operator(operator)?.oprnegate;
            let negator = Comparison::of(negator, self.opfamily)?;
            let op = Op::Ne;
            (negator.op == Op::Eq).then_some(Comparison { op, ..negator })
        })
    }

    /// Returns the function that compares values of these types, unless it is a user's code.
    pub fn compare_function(self, left: Oid, right: Oid) -> Option<Oid> {
        support_function(self.opfamily, left, right, BTORDER_PROC)
    }
}
