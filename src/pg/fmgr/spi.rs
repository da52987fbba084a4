//! Running SQL inside the backend.

use std::ffi::CStr;

use monom_pipeline::database::{Database, Record, Row};
use monom_pipeline::error::{Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxHashMap;

use crate::pg::backend::{session, subtransaction};
use crate::pg::base::error_boundary::{Finally, raise, require_command};
use crate::pg::base::list::list_of;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::{memory, text, varlena};
use crate::pg::nodes::parse;
use crate::pg::nodes::parse::SqlSource;
use crate::pg::statement::explain::AnalysedQuery;

const BATCH_ROWS: i64 = 512;
/// Texts remembered for each column whose values fit a datum.
const REMEMBERED: usize = 16_384;

/// The database as the trainer reads it, on the active snapshot.
pub struct Spi {
    /// False when tables of several owners are read, none of whose code may then run.
    pub runs_expressions: bool,
    /// Where the expressions come from that it is asked to check.
    pub source: SqlSource,
}

struct Column {
    output: pg_sys::FmgrInfo,
    remembered: Option<FxHashMap<usize, Box<str>>>,
}

struct SpiRow {
    columns: Vec<Column>,
    values: Vec<Datum>,
    nulls: Vec<bool>,
    last: String,
}

impl SpiRow {
    /// # Safety
    /// `layout` must describe a result.
    unsafe fn new(layout: pg_sys::TupleDesc) -> Self {
        // SAFETY: the caller's promise; the rest is catalog lookups.
        unsafe {
            let column = |number: i32| {
                let kind = pg_sys::SPI_gettypeid(layout, number);
                let (mut function, mut output) = (Oid::INVALID, pg_sys::FmgrInfo::default());
                pg_sys::getTypeOutputInfo(kind, &mut function, &mut false);
                pg_sys::fmgr_info(function, &mut output);
                Column {
                    output,
                    remembered: pg_sys::get_typbyval(kind).then(FxHashMap::default),
                }
            };
            let columns: Vec<Column> = (1..=(*layout).natts).map(column).collect();
            Self {
                values: vec![Datum::from(0); columns.len()],
                nulls: vec![true; columns.len()],
                columns,
                last: String::new(),
            }
        }
    }
}

impl Row for SpiRow {
    fn width(&self) -> usize {
        self.columns.len()
    }

    fn text(&mut self, column: usize) -> Option<&str> {
        let value = (!self.nulls[column]).then_some(self.values[column])?;
        let Column { output, remembered } = &mut self.columns[column];
        // SAFETY: the function is that of the column's type, and its result lasts through the batch.
        let mut print = || {
            text::from_server(unsafe { CStr::from_ptr(pg_sys::OutputFunctionCall(output, value)) })
        };
        match remembered {
            Some(known) if known.len() < REMEMBERED => {
                Some(known.entry(value.value()).or_insert_with(|| print().into()))
            }
            _ => {
                self.last.clear();
                self.last.push_str(&print());
                Some(&self.last)
            }
        }
    }
}

impl Database for Spi {
    /// With the server's other temporary files. A backend runs in the data directory.
    fn scratch_directory(&self) -> std::path::PathBuf {
        "base/pgsql_tmp".into()
    }

    fn stream(&self, sql: &str, visit: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        require_command();
        // SAFETY: a read-only cursor from opening to closing. After a PostgreSQL error the abort closes it.
        unsafe {
            pg_sys::SPI_connect();
            let cursor = open_cursor(sql);
            let mut row = SpiRow::new((*cursor).tupDesc);
            let result = loop {
                session::check_for_interrupts();
                pg_sys::SPI_cursor_fetch(cursor, true, BATCH_ROWS);
                let (batch, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
                let visited = memory::with_scratch(|_| {
                    (0..count).try_for_each(|at| {
                        pg_sys::heap_deform_tuple(
                            *(*batch).vals.add(at),
                            (*batch).tupdesc,
                            row.values.as_mut_ptr(),
                            row.nulls.as_mut_ptr(),
                        );
                        visit(&mut row)
                    })
                });
                pg_sys::SPI_freetuptable(batch);
                if visited.is_err() || count < BATCH_ROWS as usize {
                    break visited;
                }
            };
            pg_sys::SPI_cursor_close(cursor);
            pg_sys::SPI_finish();
            result
        }
    }

    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>> {
        subtransaction::attempt(|| self.records(sql))
            .map_or_else(|refusal| Ok(Err(refusal)), |records| records.map(Ok))
    }

    fn planned_rows(&self, sql: &str, with_monom: bool) -> Result<f64> {
        memory::with_scratch(|memory| {
            session::with_monom_enabled(with_monom, || {
                Ok(AnalysedQuery::parse_printed(sql, memory)?.plan().rows())
            })
        })
    }

    fn canonical_expression(&self, table: u32, sql: &str) -> Result<Result<String, String>> {
        let parse =
            || parse::canonical(table.into(), sql, self.source).map_err(|error| error.message);
        Ok(memory::with_scratch(|_| subtransaction::attempt(parse)).flatten())
    }

    fn runs_expressions(&self) -> bool {
        self.runs_expressions
    }
}

/// Does what `SPI_cursor_open` does, but checks the query's names between its analysis and its planning.
fn open_cursor(sql: &str) -> pg_sys::Portal {
    // SAFETY: the text, the query and the plan lie in the portal's memory, and last as long as it does.
    unsafe {
        let portal = pg_sys::CreateNewPortal();
        (*portal).cursorOptions = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace((*portal).portalContext);
        let _restore = Finally(|| pg_sys::CurrentMemoryContext = outer);
        let AnalysedQuery { query, source, .. } =
            AnalysedQuery::parse_printed(sql, MemoryContext::from_raw((*portal).portalContext))
                .unwrap_or_else(|error| raise(error));
        let plan =
            pg_sys::pg_plan_query(query, source, (*portal).cursorOptions, std::ptr::null_mut());
        let (tag, no_cached_plan) = (pg_sys::CommandTag::CMDTAG_SELECT, std::ptr::null_mut());
        pg_sys::PortalDefineQuery(
            portal,
            std::ptr::null(),
            source,
            tag,
            list_of([plan]),
            no_cached_plan,
        );
        pg_sys::PortalStart(portal, std::ptr::null_mut(), 0, pg_sys::GetActiveSnapshot());
        portal
    }
}

pub enum Parameter<'a> {
    Text(Option<&'a str>),
    Bytes(Option<&'a [u8]>),
    /// Of type oid.
    Relation(Oid),
}

/// Runs a statement that may write, on a new snapshot, and gives any rows as text.
pub fn execute(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Record>> {
    require_command();
    let typed = |parameter: &Parameter<'_>| match parameter {
        Parameter::Text(value) => (
            pg_sys::TEXTOID,
            value.map(|value| varlena::new(text::to_server(value).as_bytes())),
        ),
        Parameter::Bytes(value) => (pg_sys::BYTEAOID, value.map(varlena::new)),
        Parameter::Relation(relation) => (pg_sys::OIDOID, Some((*relation).into())),
    };
    // SAFETY: there is a type, a value and a null mark for each parameter.
    unsafe {
        pg_sys::SPI_connect();
        let (mut types, values): (Vec<Oid>, Vec<Option<Datum>>) =
            parameters.iter().map(typed).unzip();
        let nulls: Vec<u8> = values
            .iter()
            .map(|value| if value.is_some() { b' ' } else { b'n' })
            .collect();
        let mut values: Vec<Datum> = values
            .into_iter()
            .map(|value| value.unwrap_or(Datum::from(0)))
            .collect();
        let sql = text::to_server(sql);
        let code = pg_sys::SPI_execute_with_args(
            sql.as_ptr(),
            types.len() as i32,
            types.as_mut_ptr(),
            values.as_mut_ptr(),
            nulls.as_ptr().cast(),
            false,
            0,
        );
        let mut records = Vec::new();
        if let Some(rows) = pg_sys::SPI_tuptable.as_ref() {
            let record = |at: usize| {
                (1..=(*rows.tupdesc).natts)
                    .map(|number| {
                        text::from_server_pointer(pg_sys::SPI_getvalue(
                            *rows.vals.add(at),
                            rows.tupdesc,
                            number,
                        ))
                    })
                    .collect()
            };
            records.extend((0..rows.numvals as usize).map(record));
        }
        pg_sys::SPI_finish();
        if code < 0 {
            Err(Error::internal(format!("SPI failed with code {code}")))
        } else {
            Ok(records)
        }
    }
}
