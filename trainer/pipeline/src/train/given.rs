//! The queries that the user gives to training or scoring.

use crate::context::Context;
use crate::error::Result;
use crate::queries::{Pair, Select};
use crate::scope::Scope;
use crate::workload::reason::Usable;
use crate::workload::{Statement, script, sql};

/// The user's own queries, with their counts where they are known, and pairs among them.
#[derive(Clone, Default)]
pub struct Given {
    pub queries: Vec<(Select, Option<u64>)>,
    pub pairs: Vec<Pair>,
}

impl Given {
    /// Those of the `workload` option's statements that can be used; each of its elements may hold
    /// several. A notice says how many they are.
    pub fn parse(context: Context<'_>, scope: &Scope, workload: &[String]) -> Result<Self> {
        let mut texts: Vec<&str> = Vec::new();
        for element in workload {
            let before = texts.len();
            texts.extend(script::statements(element));
            if texts.len() == before {
                texts.push(element);
            }
        }
        let parsed = context.map("reading the workload", &texts, 64, |text| sql::parse(text))?;
        let statements: Vec<&Usable<Statement>> = parsed.iter().collect();
        let (mut given, mut first_refusal) = (Self::default(), None);
        for (number, bound) in (1..).zip(scope.bind(context, &statements)?) {
            match bound {
                Ok(bound) => given.queries.push((bound.select, None)),
                Err(why) => {
                    first_refusal = first_refusal.or(Some(format!("query {number} is not: {why}")))
                }
            }
        }
        if let Some(refusal) = first_refusal {
            let (usable, all) = (given.queries.len(), texts.len());
            context.monitor.notice(&format!(
                "{usable} of {all} workload queries are usable; {refusal}"
            ));
        }
        Ok(given)
    }
}
