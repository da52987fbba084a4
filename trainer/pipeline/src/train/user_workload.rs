//! The queries that the user gives to training or scoring.

use crate::context::Context;
use crate::error::Result;
use crate::queries::{Pair, Select};
use crate::scope::{Focus, Scope};
use crate::workload::reason::Usable;
use crate::workload::{Statement, script, sql};

/// The user's own queries, with their counts where they are known, and pairs among them.
#[derive(Clone, Default)]
pub struct UserWorkload {
    pub queries: Vec<(Select, Option<u64>)>,
    pub pairs: Vec<Pair>,
    /// Queries that the server was seen to run. Each is a template for generated ones with other constants.
    pub observed: Vec<Select>,
}

impl UserWorkload {
    /// Parses the `workload` option, each element of which may hold several statements, and keeps the usable ones. If
    /// any is not usable, a notice says how many are.
    pub fn parse(context: Context<'_>, scope: &Scope, workload: &[String]) -> Result<Self> {
        let mut texts: Vec<&str> = Vec::new();
        for element in workload {
            let before = texts.len();
            texts.extend(script::statements(element));
            if texts.len() == before {
                texts.push(element);
            }
        }
        let statements =
            context.map("reading the workload", &texts, 64, |text| sql::parse(text))?;
        let (mut parsed, mut first_refusal) = (Self::default(), None);
        for (number, bound) in (1..).zip(bind(context, scope, &statements)?) {
            match bound {
                Ok(select) => parsed.queries.push((select, None)),
                Err(why) => {
                    first_refusal = first_refusal.or(Some(format!("query {number} is not: {why}")))
                }
            }
        }
        if let Some(refusal) = first_refusal {
            let (usable, all) = (parsed.queries.len(), texts.len());
            context.monitor.notice(&format!(
                "{usable} of {all} workload queries are usable; {refusal}"
            ));
        }
        Ok(parsed)
    }

    /// Returns the part of the workload that one model estimates.
    pub fn part_for(&self, focus: Focus) -> Self {
        let is_own = |select: &Select| select.focus() == focus;
        let queries = self.queries.iter().filter(|(select, _)| is_own(select));
        let pairs = self.pairs.iter().filter(|pair| is_own(&pair.loose));
        let observed = self.observed.iter().filter(|select| is_own(select));
        Self {
            queries: queries.cloned().collect(),
            pairs: pairs.cloned().collect(),
            observed: observed.cloned().collect(),
        }
    }

    /// Adds the usable ones among the observed `statements`. A notice says how many there are.
    pub fn with_observed(
        mut self,
        context: Context<'_>,
        scope: &Scope,
        statements: &[Statement],
    ) -> Result<Self> {
        let statements: Vec<_> = statements.iter().cloned().map(Ok).collect();
        let bound = bind(context, scope, &statements)?;
        self.observed = bound.into_iter().flatten().collect();
        if !self.observed.is_empty() {
            let count = self.observed.len();
            context.monitor.notice(&format!(
                "filters and joins of watched statements in the workload: {count}"
            ));
        }
        Ok(self)
    }
}

/// Binds each statement to the scope's tables, or says why it cannot be used.
pub(super) fn bind(
    context: Context<'_>,
    scope: &Scope,
    statements: &[Usable<Statement>],
) -> Result<Vec<Usable<Select>>> {
    let statements = Vec::from_iter(statements);
    let bound = scope.bind(context, &statements)?.into_iter();
    Ok(bound.map(|bound| bound.map(|bound| bound.select)).collect())
}
