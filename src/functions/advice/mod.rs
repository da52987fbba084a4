//! `monom_advise`.
//!
//! The [`statements`] are those watched, or a workload's. Those that are misestimated say which
//! [`tables`] to train, with which further [`columns`], [`expressions`] and [`joins`]. That [`training`], and the
//! [`upkeep`] of the models that exist, become a [`command`] each, which calls [`follow`].

pub mod advised_training;
mod columns;
mod command;
mod expressions;
mod joins;
pub mod maintenance;
mod old_command;
mod statements;
mod tables;
mod training;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::Result;
use serde_json::json;

use self::command::Writer;
use super::reports::queries::what_is_missing;
use crate::pg::backend::{session, subtransaction};
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};

pub fn advise(call: &Call) -> Result<Reply> {
    let workload = call.texts(0, "workload")?;
    if let Some(missing) = what_is_missing().filter(|_| workload.is_none()) {
        report::notice(&format!("{missing}; or give monom_advise() a workload"));
    }
    // Rolling back also gives up the locks that reading the statements and the tables takes.
    subtransaction::read_only_then_rollback(|| {
        let statements = match &workload {
            Some(workload) => {
                statements::of_workload(workload).inspect(|read| expressions::remember(read))?
            }
            None => statements::watched(),
        };
        session::with_settings(READ_SETTINGS, || {
            let writer = Writer::new()?;
            let mut advice = training::advice(&writer, &statements)?;
            advice.extend(maintenance::stale(&writer, &statements)?);
            advice.sort_by(|left, right| right.weight.rank(left.weight));
            if workload.is_none() {
                advice.extend(maintenance::unused(&writer)?);
            }
            let row = |advice: command::Advice| {
                json!({
                    "command": advice.command,
                    "reason": advice.reason,
                    "seconds": advice.weight.seconds,
                })
            };
            Ok(Reply::Rows(advice.into_iter().map(row).collect()))
        })
    })
}
