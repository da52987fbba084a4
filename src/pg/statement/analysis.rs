//! Parses, analyses and rewrites SQL text into query trees, without planning or running it.

use pgrx::pg_sys::NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
use pgrx::pg_sys::{self, CmdType};

use super::query::Query;
use crate::pg::backend::privileges;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::text;
use crate::pg::fmgr::call_filter::{self, Allowed};

/// Returns the queries of each SELECT, INSERT, UPDATE, DELETE and MERGE in `sql`, with views expanded. Anyone may have
/// written the text, so a literal whose domain check would call a function raises an error.
pub fn queries<'m>(sql: &str, memory: MemoryContext<'m>) -> Vec<Query<'m>> {
    let analyse = || call_filter::allow_only(Allowed::None, || analyse(sql, memory));
    privileges::as_role(privileges::current_user(), &[], analyse)
}

fn analyse<'m>(sql: &str, memory: MemoryContext<'m>) -> Vec<Query<'m>> {
    let mut queries = Vec::new();
    // SAFETY: these are the calls that the server makes for a client's statement, and their results are in `memory`.
    memory.enter(|| unsafe {
        let source = text::palloc_server_string(sql);
        for raw in items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source)) {
            let tag = (*(*raw).stmt).type_;
            if let T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt = tag {
                let (types, env) = (std::ptr::null(), std::ptr::null_mut());
                let list = pg_sys::pg_analyze_and_rewrite_fixedparams(raw, source, types, 0, env);
                queries.extend(Query::list(list));
            }
        }
    });
    queries.retain(|query| query.get().commandType != CmdType::CMD_UTILITY);
    queries
}
