//! The `train` command: runs the pipeline of `monom_train()` and `monom_train_joins()` on the client.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use monom_models::Training;
use monom_models::file::ModelFile;
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::score::WORSE_HINT;
use monom_pipeline::train::{self, UserWorkload};
use serde_json::{Value, json};

use crate::commands::Outcome;
use crate::commands::flags::{FitFlags, QueryFlags};
use crate::connection::Target;
use crate::database::extension::{Extension, ModelImport};
use crate::database::subject::{Reader, ResolvedSubject, Subject, single_subject, table_names};
use crate::files::{self, Destination};
use crate::terminal::{self, score_table};
use crate::workload::{Workload, WorkloadFiles};

#[derive(clap::Args)]
#[command(
    after_help = "A flag that is left out has the default that it has in monom_train().

Examples:
  monom-trainer train flights --dbname postgresql://db.example.com/shop
  monom-trainer train flights --architecture classic --lambda 1 --output flights.safetensors
  monom-trainer train flights --workload light.sql --workload-pairs light.cmp --queries 0
  monom-trainer train --joins 'planes.tailnum = flights.tailnum' 'airports.faa = flights.dest'
  monom-trainer train --joins"
)]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    /// Write the model to a file for monom_import(), instead of installing it; - is standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    workload_files: WorkloadFiles,
    /// Weight of the monotonicity regulariser [default: 0.1]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    lambda: Option<f64>,
    /// The regulariser's distance: jaccard or difference [default: jaccard]
    #[arg(long, value_name = "NAME")]
    distance: Option<String>,
    /// Steepness of the regulariser's sigmoid [default: 10000]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    c: Option<f64>,
    #[command(flatten)]
    fit_flags: FitFlags,
    #[command(flatten)]
    query_flags: QueryFlags,
}

/// Where the trained model is stored.
enum Storage {
    File(Destination),
    Database(Extension),
}

pub fn run(mut arguments: Arguments, target: &Target) -> Result<Outcome> {
    let started = Instant::now();
    arguments
        .subject
        .take_table_from(arguments.workload_files.lists());
    arguments.subject.require();
    let workload = arguments.workload_files.read()?;
    let mut options = Options {
        workload: workload.as_ref().map(workload_to_store),
        lambda: arguments.lambda,
        distance: arguments.distance.clone(),
        c: arguments.c,
        ..arguments.fit_flags.options(&arguments.query_flags)
    };
    ensure!(
        !(arguments
            .output
            .as_deref()
            .is_some_and(files::is_standard_stream)
            && io::stdout().is_terminal()),
        "a model file is binary, and standard output is a terminal"
    );
    let inputs = workload.iter().flat_map(Workload::paths);
    let file = arguments
        .output
        .as_ref()
        .map(|path| Destination::new(path)?.distinct_from(inputs))
        .transpose()?;
    let reader = Reader::open(target, &options)?;
    let mut sets = reader.resolve(&arguments.subject, &mut options)?;
    if file.is_some() || workload.is_some() {
        sets = vec![single_subject(sets)?];
    }
    let tables: Vec<_> = sets.iter().flat_map(ResolvedSubject::tables).collect();
    let storage = match file {
        Some(file) => Storage::File(file),
        None => Storage::Database(Extension::find_for_import(&reader.session, &tables)?),
    };

    if let Some(workload) = &workload {
        workload.report_date_order(&reader.session)?;
    }

    let (mut models, mut summaries) = (Vec::new(), Vec::new());
    for set in &sets {
        let (context, set_started) = (reader.context(), Instant::now());
        let scope = reader.read(set, &options)?;
        let given = match &workload {
            Some(workload) => workload.usable(context, &scope)?,
            None => UserWorkload::default(),
        };
        let options_of_table = |_| match set {
            ResolvedSubject::Table(_) => options.clone(),
            ResolvedSubject::Joins(_) => options.for_joined_table(),
        };
        let mut file = train::train(
            context,
            &scope,
            &options,
            &options_of_table,
            &given,
            set_started,
        )?;
        clear_hardware_options(&mut file)?;
        summaries.extend(summarise(&file, &table_names(&scope))?);
        let bytes = file.to_bytes();
        ModelFile::from_bytes(&bytes).map_err(|damage| {
            anyhow!("the models do not fit in one file: {damage}\nHINT:  Train them with monom_train_joins().")
        })?;
        models.push(ModelImport {
            table: scope.tables[0].table.oid,
            bytes,
        });
    }

    reader.session.end()?;
    let done = match storage {
        Storage::File(file) => {
            file.write(&models[0].bytes)?;
            format!("Wrote the model to {}", file.name())
        }
        Storage::Database(extension) => {
            extension
                .import(reader.session, &models)
                .context("cannot install the model")?;
            "Installed the model".to_owned()
        }
    };
    let size: usize = models.iter().map(|model| model.bytes.len()).sum();
    let seconds = started.elapsed().as_secs_f64();
    let (texts, summaries): (String, Vec<Value>) = summaries
        .into_iter()
        .map(|Outcome { text, json }| (text, json))
        .unzip();
    Ok(Outcome {
        text: format!("{texts}{done}: {size} bytes, trained in {seconds:.1} seconds."),
        json: json!({ "size_bytes": size, "seconds": seconds, "models": summaries }),
    })
}

/// Returns the queries for the model to store, with a notice if those are not all.
fn workload_to_store(workload: &Workload) -> Vec<String> {
    let kept = workload.texts_to_store();
    if kept.len() < workload.statements().count() {
        terminal::notice(format!(
            "the model keeps only {} of the workload's queries for a refresh",
            kept.len()
        ));
    }
    kept
}

/// Clears the stored `device` and `threads`: `monom_refresh()` trains on the server, whose hardware may differ.
fn clear_hardware_options(file: &mut ModelFile) -> Result<()> {
    let tables = file
        .tables
        .iter_mut()
        .map(|model| &mut model.description.training);
    for training in tables.chain(file.joins.as_mut().map(|model| &mut model.training)) {
        let mut record = TrainingRecord::from_json(training)?;
        (record.options.device, record.options.threads) = (None, None);
        *training = record.to_json()?;
    }
    Ok(())
}

/// Returns the held-out scores of each table's model, and then of the join model.
fn summarise(file: &ModelFile, names: &[String]) -> Result<Vec<Outcome>> {
    let tables = file.tables.iter().zip(names.chunks(1));
    let tables = tables.map(|(model, name)| summary("table", name, &model.description.training));
    let joins = file
        .joins
        .iter()
        .map(|model| summary("joins", names, &model.training));
    tables.chain(joins).collect()
}

/// Formats one model's held-out scores, and warns if it did worse than PostgreSQL.
fn summary(kind: &str, tables: &[String], training: &Training) -> Result<Outcome> {
    let record = TrainingRecord::from_json(training)?;
    let subject = format!("{kind} {}", tables.join(", "));
    if let Some(warning) = record.warning() {
        terminal::warn(format!("{subject}: {warning}\nHINT:  {WORSE_HINT}"));
    }
    let estimators = [
        ("postgres", record.postgres_score.into()),
        ("monom", record.score.into()),
    ];
    let with_workload = match record.workload_used {
        0 => String::new(),
        used => format!(", with {used} of your queries"),
    };
    Ok(Outcome {
        text: format!(
            "Trained {subject}{with_workload}. On held-out queries:\n{}\n\n",
            score_table::text(&estimators)
        ),
        json: json!({
            "kind": kind,
            "tables": tables,
            "workload_used": record.workload_used,
            "scores": score_table::json(&estimators),
        }),
    })
}
