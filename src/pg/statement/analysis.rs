//! A statement's SQL to its queries, with views written out.

use pgrx::pg_sys;
use pgrx::pg_sys::{CmdType, NodeTag};

use super::query::Query;
use crate::pg::backend::privileges;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::text;
use crate::pg::fmgr::call_filter;
use crate::pg::fmgr::call_filter::Allowed;

/// None unless it is a SELECT, INSERT, UPDATE, DELETE or MERGE. Anyone may have written it, so a
/// literal whose domain's check would call a function raises an error. Nothing is planned or run.
pub fn queries<'m>(sql: &str, memory: MemoryContext<'m>) -> Vec<Query<'m>> {
    let analyse = || call_filter::allow_only(Allowed::None, || analyse(sql, memory));
    privileges::as_role(privileges::current_user(), &[], analyse)
}

fn analyse<'m>(sql: &str, memory: MemoryContext<'m>) -> Vec<Query<'m>> {
    use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    // SAFETY: the calls are those of a client's statement, and nodes are read as their tags say.
    memory.enter(|| unsafe {
        let source = text::palloc_server_string(sql);
        let is_plannable = |&parsed: &*mut pg_sys::RawStmt| {
            matches!(
                (*(*parsed).stmt).type_,
                T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt
            )
        };
        let analysed = |parsed: *mut pg_sys::RawStmt| {
            let (kinds, environment) = (std::ptr::null(), std::ptr::null_mut());
            let list =
                pg_sys::pg_analyze_and_rewrite_fixedparams(parsed, source, kinds, 0, environment);
            items::<pg_sys::Query>(list)
        };
        items(pg_sys::pg_parse_query(source))
            .filter(is_plannable)
            .flat_map(analysed)
            .filter(|&query| (*query).commandType != CmdType::CMD_UTILITY)
            .map(|query| Query::from_raw(query))
            .collect()
    })
}
