//! Who the user is, what they may see, and acting as another role.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::session;
use crate::pg::base::error_boundary::{Finally, require_command};

const SELECT: pg_sys::AclMode = pg_sys::ACL_SELECT as pg_sys::AclMode;
const GRANTED: pg_sys::AclResult::Type = pg_sys::AclResult::ACLCHECK_OK;

// SAFETY, for the checks: each is a catalog lookup that takes any OID.

pub fn current_user() -> Oid {
    unsafe { pg_sys::GetUserId() }
}

/// The current user, and who that is outside any SECURITY DEFINER function.
pub fn current_and_outer_user() -> [Oid; 2] {
    [current_user(), unsafe { pg_sys::GetOuterUserId() }]
}

pub fn reads_all_statistics(role: Oid) -> bool {
    has_privs_of_role(role, pg_sys::ROLE_PG_READ_ALL_STATS.into())
}

pub fn has_privs_of_role(member: Oid, role: Oid) -> bool {
    unsafe { pg_sys::has_privs_of_role(member, role) }
}

pub fn current_user_has_privs_of(role: Oid) -> bool {
    has_privs_of_role(current_user(), role)
}

/// The same for whoever gave the command, inside a SECURITY DEFINER function too.
pub fn outer_user_has_privs_of(role: Oid) -> bool {
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetOuterUserId(), role) }
}

/// Whether `user`, or the current user if that is invalid, sees every row of the given columns.
pub fn can_read(relation: Oid, user: Oid, mut columns: impl Iterator<Item = i16>) -> bool {
    let role = if user == Oid::INVALID {
        current_user()
    } else {
        user
    };
    unsafe {
        pg_sys::check_enable_rls(relation, user, true)
            != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
            && (pg_sys::pg_class_aclcheck(relation, role, SELECT) == GRANTED
                || columns.all(|number| {
                    pg_sys::pg_attribute_aclcheck(relation, number, role, SELECT) == GRANTED
                }))
    }
}

pub fn can_read_some_column(relation: Oid) -> bool {
    let (user, any) = (current_user(), pg_sys::AclMaskHow::ACLMASK_ANY);
    unsafe {
        pg_sys::pg_class_aclcheck(relation, user, SELECT) == GRANTED
            || pg_sys::pg_attribute_aclcheck_all(relation, user, SELECT, any) == GRANTED
    }
}

pub fn can_execute(function: Oid) -> bool {
    let (user, execute) = (current_user(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
    #[cfg(feature = "pg15")]
    let verdict = unsafe { pg_sys::pg_proc_aclcheck(function, user, execute) };
    #[cfg(not(feature = "pg15"))]
    let verdict =
        unsafe { pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, user, execute) };
    verdict == GRANTED
}

/// Runs `work` as `role`, who cannot change role or leave anything behind in the session, with some
/// settings changed. After an error, the abort restores both. The planner's path cannot use this.
pub fn as_role<T>(role: Oid, settings: &[(&str, &str)], work: impl FnOnce() -> T) -> T {
    require_command();
    let (mut caller, mut flags) = (Oid::INVALID, 0);
    // SAFETY: the calls are paired as ANALYZE pairs them.
    unsafe {
        // Under ALTER EXTENSION, the role's code must not be able to add to the extension.
        let was_creating = (&raw mut pg_sys::creating_extension).replace(false);
        let _restore = Finally(|| pg_sys::creating_extension = was_creating);
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut flags);
        pg_sys::SetUserIdAndSecContext(role, flags | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        let result = session::with_settings(settings, work);
        pg_sys::SetUserIdAndSecContext(caller, flags);
        result
    }
}
