//! The queries that the user gives to training or scoring.

use crate::context::Context;
use crate::error::Result;
use crate::queries::{Pair, Select};
use crate::scope::Scope;
use crate::workload::{self, Statement};

/// The user's own queries, with their counts where they are known, and pairs among them.
#[derive(Clone, Default)]
pub struct Given {
    pub queries: Vec<(Select, Option<u64>)>,
    pub pairs: Vec<Pair>,
}

impl Given {
    /// Those of the `workload` option's queries that can be used. A notice says how many they are.
    pub fn parse(context: Context<'_>, scope: &Scope, workload: &[String]) -> Result<Self> {
        let parsed: Vec<Result<Statement, String>> =
            context.map("reading the workload", workload, 64, |text| {
                workload::sql::parse(text)
            })?;
        let statements: Vec<Statement> = parsed.iter().flatten().cloned().collect();
        let mut bound = scope.bind(context, &statements)?.into_iter();
        let (mut given, mut first_refusal): (Self, Option<String>) = (Self::default(), None);
        for (number, statement) in (1..).zip(parsed) {
            match statement.and_then(|_| bound.next().unwrap_or(Err(String::new()))) {
                Ok(select) => given.queries.push((select, None)),
                Err(why) => {
                    first_refusal.get_or_insert(format!("query {number} is not: {why}"));
                }
            }
        }
        if let Some(why) = first_refusal {
            context.monitor.notice(&format!(
                "{} of {} workload queries are usable; {why}",
                given.queries.len(),
                workload.len()
            ));
        }
        Ok(given)
    }
}
