//! Trains both architectures on the CPU and on the GPU, compares their estimates, and prints the times. It needs no
//! server. Without a GPU it says why, and trains on the CPU alone.

#[path = "../tests/support/synthetic.rs"]
mod synthetic;

use std::process::ExitCode;
use std::time::Instant;

use candle_core::Device;
use monom_models::network::{Config, Network};
use monom_models::query::Query;
use monom_pipeline::context::Workers;
use monom_pipeline::device::{self, DeviceChoice};
use monom_pipeline::error::Result;
use monom_pipeline::fit::fit;
use monom_pipeline::options::{Options, Settings};
use monom_pipeline::score::{QErrors, q_error};
use synthetic::SyntheticTable;

/// The queries and pairs to train on, and to compare the estimates on.
const SIZES: [usize; 2] = [5000, 1000];
const EPOCHS: i64 = 10;
/// The devices round differently, and each step of training magnifies that, so they agree only within this factor.
const TOLERANCE: f64 = 1.1;

fn main() -> Result<ExitCode> {
    let mut devices = vec![DeviceChoice::Cpu];
    match device::open(DeviceChoice::Cuda) {
        Ok(_) => devices.push(DeviceChoice::Cuda),
        Err(error) => println!(
            "The GPU is not compared. {}",
            error.detail.unwrap_or(error.message)
        ),
    }
    let table = SyntheticTable::new();
    let summary = table.summary();
    println!("architecture  device  seconds  median Q-error  p95 Q-error against the CPU");

    let monotone = settings(Options::default())?;
    let config = summary
        .monotone_config(monotone.hidden)
        .expect("the table has clusters");
    let input = |query: &Query| {
        summary
            .monotone_input(query)
            .expect("the table has clusters")
    };
    let monotone_agrees = compare(&table, &monotone, &config, input, &devices)?;

    let classic = settings(Options {
        architecture: Some("classic".to_owned()),
        hidden: Some(256),
        batch_size: Some(1024),
        ..Options::default()
    })?;
    let config = summary.classic_config(classic.hidden);
    let classic_agrees = compare(
        &table,
        &classic,
        &config,
        |query| summary.classic_input(query),
        &devices,
    )?;

    if !(monotone_agrees && classic_agrees) {
        println!("The devices' estimates differ by more than a factor of {TOLERANCE}.");
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

fn settings(options: Options) -> Result<Settings> {
    Options {
        epochs: Some(EPOCHS),
        ..options
    }
    .settings()
}

/// Trains one network on each device from the same weights, and prints a line for each. Returns whether all estimate as
/// the first does.
fn compare<C: Config>(
    table: &SyntheticTable,
    settings: &Settings,
    config: &C,
    input: impl Fn(&Query) -> <C::Network as Network>::Input,
    devices: &[DeviceChoice],
) -> Result<bool> {
    let dataset = table.dataset(SIZES, input);
    let held_out = &dataset.validation.queries;
    let inputs = Vec::from_iter(held_out.iter().map(|example| &example.query.input));
    let truths = Vec::from_iter(held_out.iter().map(|example| example.rows as u64));
    let workers = Workers::new(settings.threads)?;
    let (mut on_cpu, mut agrees) = (None, true);
    for &device in devices {
        let started = Instant::now();
        let settings = Settings {
            device,
            ..settings.clone()
        };
        let fitted = fit(synthetic::context(&workers), config, &settings, &dataset)?;
        let seconds = started.elapsed().as_secs_f64();

        let logs = fitted
            .weights
            .network(config, &Device::Cpu)?
            .log_rows(&inputs)?;
        let rows = Vec::from_iter(logs.exp()?.to_vec1::<f32>()?.into_iter().map(f64::from));
        let reference = on_cpu.get_or_insert_with(|| rows.clone());
        let mut ratios = Vec::from_iter(
            rows.iter()
                .zip(reference)
                .map(|(&own, other)| q_error(own, *other)),
        );
        ratios.sort_by(f64::total_cmp);
        let difference = ratios[ratios.len() * 95 / 100];
        agrees &= difference <= TOLERANCE;
        let median = QErrors::of(&rows, &truths).map_or(f64::NAN, |errors| errors.median);
        let [architecture, device] = [
            format!("{:?}", settings.architecture),
            format!("{device:?}"),
        ]
        .map(|name| name.to_lowercase());
        println!("{architecture:12}  {device:6}  {seconds:7.2}  {median:14.3}  {difference:27.3}");
    }
    Ok(agrees)
}
