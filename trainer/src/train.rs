//! `train`: the pipeline of `monom_train()` and `monom_train_joins()`, run on this machine.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use monom_models::Training;
use monom_models::file::ModelFile;
use monom_pipeline::options::{MOST_QUERIES, MOST_WORKLOAD_BYTES, Options};
use monom_pipeline::record::Record;
use monom_pipeline::score::WORSE_HINT;
use monom_pipeline::train;
use serde_json::{Value, json};

use crate::connection::Target;
use crate::extension::{Extension, Model};
use crate::files::Destination;
use crate::flags::{Drawing, Fitting};
use crate::outcome::Outcome;
use crate::subject::{Found, Reader, Subject, only_one, table_names};
use crate::workload::{self, Usable, Workload};
use crate::{score_table, terminal};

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
    /// Write the model to a file for monom_import(), instead of installing it
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    files: workload::Files,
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
    fitting: Fitting,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    target: Target,
}

/// Where the trained model goes.
enum Keep {
    InFile(Destination),
    InDatabase(Extension),
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let started = Instant::now();
    let files = &arguments.files;
    let workload = files.read()?;
    let mut options = Options {
        workload: workload.as_ref().map(remembered),
        lambda: arguments.lambda,
        distance: arguments.distance.clone(),
        c: arguments.c,
        ..arguments.fitting.options(&arguments.drawing)
    };
    let inputs = files.workload.iter().chain(&files.workload_pairs);
    let file = arguments
        .output
        .as_ref()
        .map(|path| Destination::new(path)?.apart_from(inputs))
        .transpose()?;
    let reader = Reader::open(&arguments.target, &options)?;
    let mut sets = reader.find(&arguments.subject, &mut options)?;
    if file.is_some() || workload.is_some() {
        sets = vec![only_one(sets)?];
    }
    let tables: Vec<u32> = sets.iter().flat_map(Found::tables).collect();
    let keep = match file {
        Some(file) => Keep::InFile(file),
        None => Keep::InDatabase(Extension::ready_for(&reader.session, &tables)?),
    };

    let (mut models, mut summaries) = (Vec::new(), Vec::new());
    for set in &sets {
        let (context, begun) = (reader.context(), Instant::now());
        let scope = reader.read(set, &options)?;
        let usable = workload.as_ref().map_or_else(
            || Ok(Usable::default()),
            |workload| workload.bind(context, &scope),
        )?;
        let options_of_table = |_| match set {
            Found::Table(_) => options.clone(),
            // The workload is kept once, with the joins, and need not hold a query for each table.
            Found::Joins(_) => Options {
                workload: None,
                queries: options.queries.filter(|&n| n > 0),
                ..options.clone()
            },
        };
        let mut file = train::train(
            context,
            &scope,
            &options,
            &options_of_table,
            &usable.given,
            begun,
        )?;
        forget_this_machine(&mut file)?;
        summaries.extend(summarise(&file, &table_names(&scope))?);
        let bytes = file.to_bytes();
        ModelFile::from_bytes(&bytes).map_err(|damage| {
            anyhow!("the models do not fit in one file: {damage}\nHINT:  Train them with monom_train_joins().")
        })?;
        models.push(Model {
            table: scope.tables[0].table.oid,
            bytes,
        });
    }

    reader.session.end()?;
    let done = match keep {
        Keep::InFile(file) => {
            file.write(&models[0].bytes)?;
            format!("Wrote {}", file.path.display())
        }
        Keep::InDatabase(extension) => {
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

/// The queries that the model keeps, so that `monom_refresh()` can train on them again.
fn remembered(workload: &Workload) -> Vec<String> {
    let mut bytes = 0;
    let fits = |text: &String| {
        bytes += text.len();
        bytes <= MOST_WORKLOAD_BYTES
    };
    let texts = workload.statements().map(|statement| statement.to_sql());
    let kept: Vec<String> = texts.take(MOST_QUERIES as usize).take_while(fits).collect();
    if kept.len() < workload.statements().count() {
        terminal::notice(format!(
            "the model keeps only the first {} workload queries for a refresh",
            kept.len()
        ));
    }
    kept
}

/// `monom_refresh()` trains on the server, which may have fewer cores to spare and no GPU.
fn forget_this_machine(file: &mut ModelFile) -> Result<()> {
    let tables = file
        .tables
        .iter_mut()
        .map(|model| &mut model.description.training);
    for training in tables.chain(file.joins.as_mut().map(|model| &mut model.training)) {
        let mut record = Record::from_json(training)?;
        (record.options.device, record.options.threads) = (None, None);
        *training = record.to_json()?;
    }
    Ok(())
}

/// The held-out scores of each table's network, and of the joins'.
fn summarise(file: &ModelFile, names: &[String]) -> Result<Vec<Outcome>> {
    let tables = file.tables.iter().zip(names.chunks(1));
    let tables = tables.map(|(model, name)| summary("table", name, &model.description.training));
    let joins = file
        .joins
        .iter()
        .map(|model| summary("joins", names, &model.training));
    tables.chain(joins).collect()
}

/// Also warns if the network did worse than PostgreSQL.
fn summary(kind: &str, tables: &[String], training: &Training) -> Result<Outcome> {
    let record = Record::from_json(training)?;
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
