//! The statements that advice is given for.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use monom_pipeline::error::Result;
use monom_pipeline::options::Options;
use monom_pipeline::workload::logged;
use monom_pipeline::workload::logged::ParameterGuess;

use crate::pg::backend::{session, subtransaction};
use crate::pg::base::{MemoryContext, memory, report};
use crate::pg::nodes::Params;
use crate::pg::statement::analysis;
use crate::watch::history::Misestimate;
use crate::watch::statements::{StatementKey, WatchedStatement};
use crate::watch::summary::QuerySummary;
use crate::watch::{statements, summarise};

pub struct Statement {
    pub summary: QuerySummary,
    pub weight: Weight,
    pub estimates: Estimates,
    /// `None` for a workload's, which anyone may have written.
    pub key: Option<StatementKey>,
}

#[derive(Clone, Copy)]
pub enum Estimates {
    Good,
    Off(Misestimate),
    /// It is a workload's, and has not been run.
    Unknown,
}

/// How much some statements matter.
#[derive(Clone, Copy, Default)]
pub struct Weight {
    /// `None` for a workload that gives no times.
    pub seconds: Option<f64>,
    pub calls: u64,
}

impl Weight {
    pub fn add(&mut self, other: Self) {
        self.seconds = [self.seconds, other.seconds]
            .into_iter()
            .flatten()
            .reduce(|a, b| a + b);
        self.calls += other.calls;
    }

    pub fn of<'a>(statements: impl IntoIterator<Item = &'a Statement>) -> Self {
        let mut total = Self::default();
        statements
            .into_iter()
            .for_each(|statement| total.add(statement.weight));
        total
    }

    pub fn rank(self, other: Self) -> Ordering {
        let [own, others] = [self, other].map(|weight| weight.seconds.unwrap_or(0.0));
        own.total_cmp(&others).then(self.calls.cmp(&other.calls))
    }
}

/// Those that the user may see.
pub fn watched() -> Vec<Statement> {
    let statement = |shape: &WatchedStatement| {
        let tally = shape.history.tally(shape.history.uncorrected());
        let off = tally.worst.filter(|worst| worst.is_serious());
        Some(Statement {
            summary: shape.summary()?,
            key: Some(shape.key),
            weight: Weight {
                seconds: Some(shape.history.total_ms() / 1e3),
                calls: shape.history.calls,
            },
            estimates: off.map_or(Estimates::Good, Estimates::Off),
        })
    };
    let shapes = statements::of_database();
    let visible = shapes.iter().filter(|shape| shape.key.is_visible());
    visible.filter_map(statement).collect()
}

/// Has the server analyse them under the user's search path. A notice counts those that it cannot.
pub fn of_workload(workload: &[String]) -> Result<Vec<Statement>> {
    let limited = Options {
        workload: Some(workload.to_vec()),
        ..Options::default()
    };
    limited.settings()?;
    let mut shapes = BTreeMap::<String, (String, Weight)>::new();
    for entry in workload.iter().flat_map(|text| logged::entries(text)) {
        session::check_for_interrupts();
        let shape = shapes.entry(logged::normalised(&entry.sql));
        let (_, weight) = shape.or_insert((entry.sql, Weight::default()));
        weight.add(Weight {
            seconds: entry.ms.map(|ms| ms / 1e3),
            calls: 1,
        });
    }

    let (mut statements, mut refusals) = (Vec::new(), Vec::new());
    for (sql, weight) in shapes.values() {
        session::check_for_interrupts();
        match outlines(sql, ParameterGuess::Untyped)
            .or_else(|why| outlines(sql, ParameterGuess::Numbers).or(Err(why)))
        {
            Ok(outlines) => statements.extend(outlines.into_iter().map(|outline| Statement {
                summary: outline,
                weight: *weight,
                estimates: Estimates::Unknown,
                key: None,
            })),
            Err(why) => refusals.push(why),
        }
    }
    if let Some(why) = refusals.first() {
        report::notice(&format!(
            "{} of {} different statements could not be read, as in: {why}",
            refusals.len(),
            shapes.len()
        ));
    }
    Ok(statements)
}

fn outlines(sql: &str, guess: ParameterGuess) -> Result<Vec<QuerySummary>, String> {
    // The text was cut into literals by these rules, and the server must agree.
    const QUOTING: &[(&str, &str)] = &[("standard_conforming_strings", "on")];
    let inert = logged::sanitised(sql, guess);
    let analyse = |memory: MemoryContext| {
        let queries = session::with_settings(QUOTING, || analysis::queries(&inert, memory));
        let outline = |query| summarise::summarise(query, Params::NONE);
        queries.into_iter().map(outline).collect()
    };
    // Each statement's locks go with it, or a long workload would run out of them.
    memory::with_scratch(|memory| {
        subtransaction::attempt(|| subtransaction::read_only_then_rollback(|| analyse(memory)))
    })
}
