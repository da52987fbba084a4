//! The tables that one run reads: a single table, or several with the keys that join them.

use crate::catalog::Table;
use crate::context::Context;
use crate::error::Result;
use crate::joins::{Graph, Join, Keys};
use crate::options::Options;
use crate::scan::Source;

pub struct Scope {
    pub tables: Vec<Source>,
    /// Empty for a single table.
    pub keys: Keys,
}

/// Which of a scope's queries are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Focus {
    Table(usize),
    Joins,
}

impl Scope {
    /// `options.columns` must have been resolved.
    pub fn table(context: Context<'_>, oid: u32, options: &Options) -> Result<Self> {
        let table = Table::describe(context.database, oid)?;
        let source = Source::read(
            context,
            table,
            options.columns.as_deref(),
            &[],
            options.settings()?.seed,
        )?;
        Ok(Self {
            tables: vec![source],
            keys: Keys::default(),
        })
    }

    /// The joins must be connected; see [`crate::joins::connected_sets`].
    pub fn joined(
        context: Context<'_>,
        joins: &[Join],
        options_of: &dyn Fn(u32) -> Options,
    ) -> Result<Self> {
        let graph = Graph::new(context.database, joins)?;
        let mut tables = Vec::new();
        for (at, table) in graph.tables.iter().enumerate() {
            let options = options_of(table.oid);
            let (columns, seed) = (options.columns.as_deref(), options.settings()?.seed);
            tables.push(Source::read(
                context,
                table.clone(),
                columns,
                &graph.hashes_of(at),
                seed,
            )?);
        }
        let keys = Keys::new(context, graph, &mut tables)?;
        Ok(Self { tables, keys })
    }

    /// The table's rows for each row that is read; more than one only for a sampled table.
    pub fn scale(&self, focus: Focus) -> f64 {
        let Focus::Table(table) = focus else {
            return 1.0;
        };
        self.tables[table].table_rows as f64 / self.tables[table].rows() as f64
    }

    /// Joins if there are any, and else the one table.
    pub fn focus(&self) -> Focus {
        if self.keys.keys.is_empty() {
            Focus::Table(0)
        } else {
            Focus::Joins
        }
    }
}
