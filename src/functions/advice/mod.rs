//! `monom_advise`, which recommends what to train.
//!
//! It reads the watched [`statements`], or those of a workload. The misestimated ones yield [`needs`]: which [`tables`]
//! to train, with what [`addition`] of columns and [`expressions`], and which [`joins`]. [`training`] and
//! [`maintenance`] give each piece of advice a [`command`] and [`reasons`], and [`ranking`] orders them. The commands
//! call [`advised_training`]. [`withheld`] names the tables that row security keeps models from.

mod addition;
pub mod advised_training;
mod command;
pub mod expressions;
mod joins;
mod key_lookups;
pub mod maintenance;
mod needs;
mod ranking;
pub mod reasons;
pub mod statements;
mod tables;
pub mod training;
mod withheld;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::Result;

use self::command::CommandWriter;
use super::reports::queries::why_not_watching;
use crate::pg::backend::{guc, subtransaction};
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};

/// Implements `monom_advise`.
pub fn advise(call: &Call) -> Result<Reply> {
    let workload = call.texts(0, "workload")?;
    if let Some(missing) = why_not_watching().filter(|_| workload.is_none()) {
        report::notice(&format!("{missing}; or give monom_advise() a workload"));
    }
    // Rolling back also releases the locks taken while reading the statements and the tables.
    subtransaction::read_only_then_rollback(|| {
        let statements = match &workload {
            Some(texts) => {
                statements::of_workload(texts).inspect(|read| expressions::remember(read))?
            }
            None => statements::watched(),
        };
        guc::with_settings(READ_SETTINGS, || {
            let writer = CommandWriter::new()?;
            let trainings = training::find(&statements)?;
            let mut advice = trainings
                .iter()
                .map(|training| training.advice(&writer))
                .collect::<Result<Vec<_>>>()?;
            if workload.is_none() {
                statements::notice_of_hidden_statements();
                advice.extend(withheld::row_security());
            }
            advice.extend(maintenance::refresh_stale(&writer, &statements)?);
            ranking::sort(&mut advice);
            if workload.is_none() {
                advice.extend(maintenance::drop_unused(&writer)?);
            }
            Ok(Reply::Rows(advice.iter().map(|item| item.row()).collect()))
        })
    })
}
