//! Running SQL inside the backend: [`Spi`] streams rows for training, and [`execute`] runs a statement that may write.

use std::ffi::{CStr, c_char};
use std::ptr::{null, null_mut};

use monom_pipeline::database::{Database, Record, Row};
use monom_pipeline::error::{Error, Result};
use pgrx::pg_sys::{self, CommandTag::CMDTAG_SELECT, Datum, Oid, SPI_execute_with_args};
use rustc_hash::FxHashMap;

use crate::pg::backend::{guc, session, subtransaction};
use crate::pg::base::error_boundary::{raise, require_command};
use crate::pg::base::list::list_of;
use crate::pg::base::{MemoryContext, memory, text, varlena};
use crate::pg::nodes::parse::{self, SqlSource};
use crate::pg::statement::explain::AnalysedQuery;

const BATCH_ROWS: i64 = 512;
/// The most output texts that are cached for one column.
const MAX_CACHED_TEXTS: usize = 16_384;

/// The training pipeline's access to this database. Queries are read-only, and use the active snapshot.
pub struct Spi {
    /// Whether expressions may be evaluated. They may not when tables of several owners are read.
    pub runs_expressions: bool,
    /// Where the expressions passed to `canonical_expression` come from.
    pub source: SqlSource,
}

struct Column {
    output: pg_sys::FmgrInfo,
    base_type: Oid,
    /// Output texts by datum, if the column's type is passed by value.
    cache: Option<FxHashMap<usize, Box<str>>>,
}

/// A cursor's current row. Values are converted to text on demand.
#[derive(Default)]
struct SpiRow {
    columns: Vec<Column>,
    values: Vec<Datum>,
    nulls: Vec<bool>,
    /// The latest text that was not cached.
    buffer: String,
}

impl SpiRow {
    /// # Safety
    /// `tupdesc` must describe a cursor's result, and the current memory context must outlive the row.
    unsafe fn new(tupdesc: pg_sys::TupleDesc) -> Self {
        let mut row = Self::default();
        // SAFETY: every `attnum` is in the descriptor, and the rest is catalog lookups.
        unsafe {
            for attnum in 1..=(*tupdesc).natts {
                let type_oid = pg_sys::SPI_gettypeid(tupdesc, attnum);
                let (mut function, mut output) = (Oid::INVALID, pg_sys::FmgrInfo::default());
                pg_sys::getTypeOutputInfo(type_oid, &mut function, &mut false);
                pg_sys::fmgr_info(function, &mut output);
                let cache = pg_sys::get_typbyval(type_oid).then(FxHashMap::default);
                row.columns.push(Column {
                    output,
                    base_type: pg_sys::getBaseType(type_oid),
                    cache,
                });
                row.values.push(Datum::null());
                row.nulls.push(true);
            }
        }
        row
    }
}

impl Row for SpiRow {
    fn width(&self) -> usize {
        self.columns.len()
    }

    fn text(&mut self, column: usize) -> Option<&str> {
        let value = (!self.nulls[column]).then_some(self.values[column])?;
        let Column { output, cache, .. } = &mut self.columns[column];
        // SAFETY: the function is the column type's, the value lasts through its batch, and the text is copied at once.
        let mut print = || unsafe {
            text::from_server(CStr::from_ptr(pg_sys::OutputFunctionCall(output, value)))
        };
        if let Some(cache) = cache.as_mut().filter(|it| it.len() < MAX_CACHED_TEXTS) {
            return Some(cache.entry(value.value()).or_insert_with(|| print().into()));
        }
        self.buffer.clear();
        self.buffer.push_str(&print());
        Some(&self.buffer)
    }

    fn integer(&mut self, column: usize) -> Result<Option<i64>> {
        let bits = self.values[column].value();
        let value = match self.columns[column].base_type {
            pg_sys::INT2OID => (bits as i16).into(),
            pg_sys::INT4OID => (bits as i32).into(),
            pg_sys::INT8OID => bits as i64,
            _ => {
                return Err(Error::internal(
                    "a column that was read as an integer has another type",
                ));
            }
        };
        Ok((!self.nulls[column]).then_some(value))
    }
}

impl Database for Spi {
    /// Returns the server's directory for temporary files, relative to the data directory, in which a backend runs.
    fn scratch_directory(&self) -> std::path::PathBuf {
        "base/pgsql_tmp".into()
    }

    fn stream(&self, sql: &str, visit: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        require_command();
        // SAFETY: a batch is freed only after its rows are visited. After an error the abort closes the cursor.
        unsafe {
            pg_sys::SPI_connect();
            let cursor = open_cursor(sql);
            let mut row = SpiRow::new((*cursor).tupDesc);
            let result = loop {
                session::check_for_interrupts();
                pg_sys::SPI_cursor_fetch(cursor, true, BATCH_ROWS);
                let (batch, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
                let visit_row = |index| {
                    let (values, nulls) = (row.values.as_mut_ptr(), row.nulls.as_mut_ptr());
                    let tuple = *(*batch).vals.add(index);
                    pg_sys::heap_deform_tuple(tuple, (*batch).tupdesc, values, nulls);
                    visit(&mut row)
                };
                let visited = memory::with_scratch(|_| (0..count).try_for_each(visit_row));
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
            .map_or_else(|message| Ok(Err(message)), |records| records.map(Ok))
    }

    fn planned_rows(&self, sql: &str, with_monom: bool) -> Result<f64> {
        memory::with_scratch(|memory| {
            let plan = || Ok(AnalysedQuery::parse_printed(sql, memory)?.plan().rows());
            guc::with_monom_enabled(with_monom, plan)
        })
    }

    fn canonical_expression(&self, table: u32, sql: &str) -> Result<Result<String, String>> {
        let parse = || parse::canonical(table.into(), sql, self.source);
        let parsed = memory::with_scratch(|_| subtransaction::attempt(parse));
        Ok(parsed.and_then(|parsed| parsed.map_err(|error| error.message)))
    }

    fn runs_expressions(&self) -> bool {
        self.runs_expressions
    }
}

/// Does what `SPI_cursor_open` does, but checks who owns the objects that the query names before planning it.
fn open_cursor(sql: &str) -> pg_sys::Portal {
    // SAFETY: the text, the query and the plan are allocated in the portal's context, and last as long as it does.
    unsafe {
        let portal = pg_sys::CreateNewPortal();
        let options = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        (*portal).cursorOptions = options;
        let memory = MemoryContext::from_raw((*portal).portalContext);
        memory.enter(|| {
            let AnalysedQuery { query, source, .. } =
                AnalysedQuery::parse_printed(sql, memory).unwrap_or_else(|error| raise(error));
            let plans = list_of([pg_sys::pg_plan_query(query, source, options, null_mut())]);
            pg_sys::PortalDefineQuery(portal, null(), source, CMDTAG_SELECT, plans, null_mut());
            pg_sys::PortalStart(portal, null_mut(), 0, pg_sys::GetActiveSnapshot());
        });
        portal
    }
}

/// A parameter of [`execute`], in which `None` is NULL.
pub enum Parameter<'a> {
    Text(Option<&'a str>),
    Bytes(Option<&'a [u8]>),
    /// A relation, passed as type oid.
    Relation(Oid),
}

/// Runs a statement that may write, on a new snapshot, and returns any rows as text.
pub fn execute(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Record>> {
    require_command();
    // SAFETY: `SPI_finish` below, or the abort, disconnects and frees the parameters' datums.
    unsafe { pg_sys::SPI_connect() };
    let (mut types, mut values, mut nulls) = (Vec::new(), Vec::new(), Vec::new());
    let text_datum = |value| varlena::new(text::to_server(value).as_bytes());
    for parameter in parameters {
        let (type_oid, value) = match *parameter {
            Parameter::Text(value) => (pg_sys::TEXTOID, value.map(text_datum)),
            Parameter::Bytes(value) => (pg_sys::BYTEAOID, value.map(varlena::new)),
            Parameter::Relation(relation) => (pg_sys::OIDOID, Some(relation.into())),
        };
        types.push(type_oid);
        values.push(value.unwrap_or(Datum::null()));
        nulls.push(if value.is_some() { b' ' } else { b'n' } as c_char);
    }
    let (sql, count) = (text::to_server(sql), parameters.len() as i32);
    let (types, values, nulls) = (types.as_mut_ptr(), values.as_mut_ptr(), nulls.as_ptr());
    // SAFETY: each array has `count` elements, and the result is copied before `SPI_finish` frees it.
    unsafe {
        let code = SPI_execute_with_args(sql.as_ptr(), count, types, values, nulls, false, 0);
        let mut records = Vec::new();
        if let Some(rows) = pg_sys::SPI_tuptable.as_ref() {
            for tuple in (0..rows.numvals as usize).map(|index| *rows.vals.add(index)) {
                let value = |attnum| pg_sys::SPI_getvalue(tuple, rows.tupdesc, attnum);
                let field = |attnum| text::from_server_pointer(value(attnum));
                records.push((1..=(*rows.tupdesc).natts).map(field).collect());
            }
        }
        pg_sys::SPI_finish();
        if code < 0 {
            return Err(Error::internal(format!("SPI failed with code {code}")));
        }
        Ok(records)
    }
}
