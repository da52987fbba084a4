//! Facts from the system catalogs.

use std::ffi::CStr;

use monom_models::query::Op;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use super::expr::Expr;
use super::{Oid, cells, items, text, unbound};

/// A copy of what we need of a pg_class row.
#[derive(Clone, Copy)]
pub struct Class {
    pub owner: Oid,
    pub namespace: Oid,
    pub kind: u8,
    pub is_partition: bool,
    /// As of the last ANALYZE or VACUUM; negative if there has been none.
    pub tuples: f64,
}

#[derive(Clone, PartialEq)]
pub struct Attribute {
    pub number: i16,
    pub kind: Oid,
    pub collation: Oid,
}

// SAFETY, for this whole file: each call is a catalog lookup that takes any OID, and gives null, an
// invalid OID or an error for one that does not exist. Cache entries are released once copied.

pub fn class(relation: Oid) -> Option<Class> {
    unsafe {
        let tuple =
            pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, relation.into());
        let row: &pg_sys::FormData_pg_class = &*pg_sys::GETSTRUCT(tuple.as_mut()?).cast();
        let class: Class = Class {
            owner: row.relowner,
            namespace: row.relnamespace,
            kind: row.relkind as u8,
            is_partition: row.relispartition,
            tuples: f64::from(row.reltuples),
        };
        pg_sys::ReleaseSysCache(tuple);
        Some(class)
    }
}

pub fn relation_name(relation: Oid) -> String {
    unsafe { text::owned(pg_sys::get_rel_name(relation)) }
        .unwrap_or_else(|| relation.to_u32().to_string())
}

pub fn schema_name(relation: Oid) -> String {
    class(relation)
        .and_then(|class| unsafe { text::owned(pg_sys::get_namespace_name(class.namespace)) })
        .unwrap_or_default()
}

/// The relation's name as a query under the present search path would write it.
pub fn relation_sql(relation: Oid) -> String {
    unsafe {
        text::owned(
            pg_sys::OidOutputFunctionCall(pg_sys::F_REGCLASSOUT.into(), relation.into())
                .cast_const(),
        )
    }
    .unwrap_or_default()
}

pub fn quoted(name: &str) -> String {
    unsafe { text::owned(pg_sys::quote_identifier(text::allocated(name))) }.unwrap_or_default()
}

pub fn find_relation(schema: &str, name: &str) -> Option<Oid> {
    unsafe {
        let namespace: Oid = pg_sys::get_namespace_oid(text::to_server(schema).as_ptr(), true);
        Some(pg_sys::get_relname_relid(
            text::to_server(name).as_ptr(),
            namespace,
        ))
        .filter(|&oid| oid != Oid::INVALID)
    }
}

pub fn belongs_to_extension(relation: Oid, extension: &CStr) -> bool {
    unsafe {
        let extension: Oid = pg_sys::get_extension_oid(extension.as_ptr(), true);
        extension != Oid::INVALID
            && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) == extension
    }
}

pub fn attribute(relation: Oid, name: &str) -> Option<Attribute> {
    unsafe {
        let tuple = pg_sys::SearchSysCacheAttName(relation, text::to_server(name).as_ptr());
        let row: &pg_sys::FormData_pg_attribute = &*pg_sys::GETSTRUCT(tuple.as_mut()?).cast();
        let (number, kind, collation) = (row.attnum, row.atttypid, row.attcollation);
        pg_sys::ReleaseSysCache(tuple);
        (number > 0).then(|| Attribute {
            number,
            kind: super::datum::base_type(kind),
            collation,
        })
    }
}

pub fn attribute_name(relation: Oid, number: i16) -> String {
    unsafe { text::owned(pg_sys::get_attname(relation, number, true)) }.unwrap_or_default()
}

/// As the trainer names it, whatever the search path.
pub fn type_name(kind: Oid) -> String {
    let qualify: u32 = if kind.to_u32() < pg_sys::FirstGenbkiObjectId {
        0
    } else {
        pg_sys::FORMAT_TYPE_FORCE_QUALIFY
    };
    unsafe {
        text::owned(pg_sys::format_type_extended(
            kind,
            -1,
            (pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | qualify) as u16,
        ))
    }
    .unwrap_or_default()
}

pub fn is_deterministic(collation: Oid) -> bool {
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

pub fn partition_parent(relation: Oid) -> Option<Oid> {
    class(relation)?
        .is_partition
        .then(|| unsafe { pg_guard_ffi_boundary(|| unbound::get_partition_parent(relation, true)) })
}

/// The relation and everything that inherits from it, unlocked.
pub fn family(relation: Oid) -> Vec<Oid> {
    unsafe {
        let list = pg_guard_ffi_boundary(|| {
            unbound::find_all_inheritors(relation, pg_sys::NoLock as i32, std::ptr::null_mut())
        });
        cells(list).iter().map(|cell| cell.oid_value).collect()
    }
}

/// Makes every connection forget, at commit, what it has cached or planned for the relation.
pub fn invalidate(relation: Oid) {
    if class(relation).is_some() {
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) }
    }
}

pub fn lock(relation: Oid, mode: u32) {
    unsafe { pg_sys::LockRelationOid(relation, mode as i32) }
}

/// Whether `user`, or else the current user, sees every row of the given columns.
pub fn can_read(relation: Oid, user: Oid, mut columns: impl Iterator<Item = i16>) -> bool {
    unsafe {
        let role: Oid = if user == Oid::INVALID {
            pg_sys::GetUserId()
        } else {
            user
        };
        let (select, granted) = (
            pg_sys::ACL_SELECT as pg_sys::AclMode,
            pg_sys::AclResult::ACLCHECK_OK,
        );
        pg_sys::check_enable_rls(relation, user, true)
            != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
            && (pg_sys::pg_class_aclcheck(relation, role, select) == granted
                || columns.all(|number| {
                    pg_sys::pg_attribute_aclcheck(relation, number, role, select) == granted
                }))
    }
}

/// A type's default btree order.
#[derive(Clone, Copy, PartialEq)]
pub struct Order {
    family: Oid,
    /// The type that its operators take, which may be polymorphic.
    pub input: Oid,
}

/// An operator of an [`Order`].
#[derive(Clone, Copy)]
pub struct Comparison {
    pub op: Op,
    pub types: [Oid; 2],
}

impl Order {
    pub fn of(kind: Oid) -> Option<Self> {
        let entry = unsafe {
            &*pg_sys::lookup_type_cache(
                kind,
                (pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC) as i32,
            )
        };
        (entry.cmp_proc != Oid::INVALID).then_some(Self {
            family: entry.btree_opf,
            input: entry.btree_opintype,
        })
    }

    pub fn comparison(self, operator: Oid) -> Option<Comparison> {
        let member = |operator: Oid| unsafe {
            pg_sys::op_in_opfamily(operator, self.family).then_some(())?;
            let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
            pg_sys::get_op_opfamily_properties(
                operator,
                self.family,
                false,
                &mut strategy,
                &mut left,
                &mut right,
            );
            Some(Comparison {
                op: *[Op::Lt, Op::Le, Op::Eq, Op::Ge, Op::Gt].get(strategy as usize - 1)?,
                types: [left, right],
            })
        };
        member(operator).or_else(|| {
            let equality: Comparison =
                member(unsafe { pg_sys::get_negator(operator) }).filter(|own| own.op == Op::Eq)?;
            Some(Comparison {
                op: Op::Ne,
                ..equality
            })
        })
    }

    /// The function that compares values of these types.
    pub fn function(self, [left, right]: [Oid; 2]) -> Option<Oid> {
        Some(unsafe { pg_sys::get_opfamily_proc(self.family, left, right, 1) })
            .filter(|&oid| oid != Oid::INVALID)
    }
}

/// The planner's idea of a table's size.
#[derive(Clone, Copy, Default)]
pub struct Size {
    pub pages: u32,
    pub tuples: f64,
}

/// A relation, open and locked against DDL until this is dropped.
pub struct OpenRelation(pg_sys::Relation);

impl OpenRelation {
    pub fn new(relation: Oid) -> Self {
        Self(unsafe { pg_sys::relation_open(relation, pg_sys::AccessShareLock as i32) })
    }

    /// `None` rather than waiting for a lock, and if the relation is gone.
    pub fn without_waiting(relation: Oid) -> Option<Self> {
        unsafe {
            pg_sys::ConditionalLockRelationOid(relation, pg_sys::AccessShareLock as i32)
                .then_some(())?;
            let open: Option<Self> = class(relation).map(|_| Self::new(relation));
            pg_sys::UnlockRelationOid(relation, pg_sys::AccessShareLock as i32);
            open
        }
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub fn size(&self) -> Size {
        let mut size: Size = Size::default();
        unsafe {
            pg_sys::estimate_rel_size(
                self.0,
                std::ptr::null_mut(),
                &mut size.pages,
                &mut size.tuples,
                &mut 0.0,
            )
        };
        size
    }

    /// Conditions on table number 1 that no row fails: its partition bounds or, for a child by
    /// inheritance, its CHECK constraints.
    pub fn bounds(&self) -> Vec<Expr> {
        unsafe {
            if (*(*self.0).rd_rel).relispartition {
                return items(pg_guard_ffi_boundary(|| {
                    unbound::RelationGetPartitionQual(self.0)
                }))
                .map(Expr)
                .collect();
            }
            let Some(constraints) = (*(*self.0).rd_att).constr.as_ref() else {
                return Vec::new();
            };
            let checks =
                (0..usize::from(constraints.num_check)).map(|at| &*constraints.check.add(at));
            checks
                .filter(|check| check.ccvalid)
                .map(|check| Expr::restored(CStr::from_ptr(check.ccbin), 1))
                .collect()
        }
    }
}

impl Drop for OpenRelation {
    /// After an error, the abort releases it.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            unsafe { pg_sys::relation_close(self.0, pg_sys::AccessShareLock as i32) }
        }
    }
}
