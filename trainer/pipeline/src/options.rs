//! Training options: as the user gave them ([`Options`]), and validated with defaults filled in ([`Settings`]).

use std::ops::RangeInclusive;

use monom_models::limits;
pub use monom_models::network::Architecture;
use serde::{Deserialize, Serialize};

use crate::device::{self, DeviceChoice};
use crate::error::{Cause, Error, Result};

pub const MAX_QUERIES: i64 = 200_000;
pub const MAX_WORKLOAD_BYTES: usize = 6 << 20;
const MAX_THREADS: i64 = 256;
const MAX_EPOCHS: i64 = 10_000;
const MAX_BATCH_SIZE: i64 = 65_536;
const LAMBDA_RANGE: RangeInclusive<f64> = 0.0..=1e6;
const CONSISTENCY_RANGE: RangeInclusive<f64> = 0.0..=1e3;
const C_RANGE: RangeInclusive<f64> = 1e-6..=1e9;

const DEFAULT_LAMBDA: f64 = 0.1;
const DEFAULT_C: f64 = 10_000.0;
const DEFAULT_BATCH_SIZE: usize = 256;
/// The default number of threads. More gain little, and the machine is a database server first.
const DEFAULT_THREADS: usize = 4;

/// By default, a small table gets one training query for this many rows, but at least `MIN_QUERIES`.
const ROWS_PER_QUERY: u64 = 2;
const MIN_QUERIES: u64 = 500;

/// The defaults that depend on the architecture.
struct Defaults {
    queries: usize,
    queries_per_pair: usize,
    consistency: f64,
    hidden: usize,
    epochs: usize,
}

const MONOTONE_DEFAULTS: Defaults = Defaults {
    queries: 20_000,
    queries_per_pair: 10,
    consistency: 10.0,
    hidden: 32,
    epochs: 12,
};
const CLASSIC_DEFAULTS: Defaults = Defaults {
    queries: 10_000,
    queries_per_pair: 1,
    // The classic network has the paper's loss, unless the user adds this term.
    consistency: 0.0,
    hidden: 64,
    epochs: 50,
};

/// The user's training options; `None` means the default. A model stores them so that it can be retrained alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    pub columns: Option<Vec<String>>,
    pub workload: Option<Vec<String>>,
    pub architecture: Option<String>,
    pub distance: Option<String>,
    pub labels: Option<String>,
    pub device: Option<String>,
    pub lambda: Option<f64>,
    pub c: Option<f64>,
    pub hidden: Option<i64>,
    pub epochs: Option<i64>,
    pub batch_size: Option<i64>,
    pub queries: Option<i64>,
    pub pairs: Option<i64>,
    pub threads: Option<i64>,
    pub seed: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consistency: Option<f64>,
}

/// The distance function D of the regulariser; see [`crate::loss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Distance {
    Jaccard,
    Difference,
}

/// How true counts are found: in one pass over the rows, or by a `count(*)` for each query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LabelMethod {
    Scan,
    Sql,
}

/// Validated options, with every default filled in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub architecture: Architecture,
    pub distance: Distance,
    pub labels: LabelMethod,
    pub device: DeviceChoice,
    pub lambda: f64,
    pub c: f64,
    pub hidden: usize,
    pub epochs: usize,
    pub batch_size: usize,
    pub queries: usize,
    pub pairs: usize,
    pub threads: usize,
    pub seed: u64,
    /// The size budget of a table's model in bytes, if the user set one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    /// The weight of the consistency term, which models of earlier releases lack.
    #[serde(default)]
    pub consistency: f64,
}

impl Options {
    /// Fills in the options that are not given from `other`.
    pub fn or(self, other: Self) -> Self {
        macro_rules! merged {
            ($($field:ident),*) => { Self { $($field: self.$field.or(other.$field)),* } };
        }
        merged!(
            columns,
            workload,
            architecture,
            distance,
            labels,
            device,
            lambda,
            c,
            hidden,
            epochs,
            batch_size,
            queries,
            pairs,
            threads,
            seed,
            size,
            consistency
        )
    }

    /// Validates the options and fills in the defaults. The error names the first invalid option.
    pub fn settings(&self) -> Result<Settings> {
        use Architecture::{Classic, Monotone};
        let architecture = choice(
            "architecture",
            &self.architecture,
            &[("monotone", Monotone), ("classic", Classic)],
        )?;
        let defaults = match architecture {
            Monotone => MONOTONE_DEFAULTS,
            Classic => CLASSIC_DEFAULTS,
        };
        self.check_lists()?;
        // With a user's workload, no queries need to be generated.
        let workload = self.workload.as_deref().unwrap_or_default();
        let min_queries = if workload.is_empty() { 1 } else { 0 };
        let queries = integer(
            "queries",
            self.queries,
            min_queries..=MAX_QUERIES,
            defaults.queries,
        )?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let devices = [
            ("auto", DeviceChoice::Auto),
            ("cpu", DeviceChoice::Cpu),
            ("cuda", DeviceChoice::Cuda),
        ];
        let distances = [
            ("jaccard", Distance::Jaccard),
            ("difference", Distance::Difference),
        ];
        let settings = Settings {
            architecture,
            distance: choice("distance", &self.distance, &distances)?,
            labels: choice(
                "labels",
                &self.labels,
                &[("scan", LabelMethod::Scan), ("sql", LabelMethod::Sql)],
            )?,
            device: choice("device", &self.device, &devices)?,
            lambda: real("lambda", self.lambda, LAMBDA_RANGE, DEFAULT_LAMBDA)?,
            c: real("c", self.c, C_RANGE, DEFAULT_C)?,
            hidden: integer(
                "hidden",
                self.hidden,
                1..=limits::HIDDEN as i64,
                defaults.hidden,
            )?,
            epochs: integer("epochs", self.epochs, 1..=MAX_EPOCHS, defaults.epochs)?,
            batch_size: integer(
                "batch_size",
                self.batch_size,
                1..=MAX_BATCH_SIZE,
                DEFAULT_BATCH_SIZE,
            )?,
            queries,
            pairs: integer(
                "pairs",
                self.pairs,
                0..=MAX_QUERIES,
                queries.div_ceil(defaults.queries_per_pair),
            )?,
            threads: integer(
                "threads",
                self.threads,
                1..=MAX_THREADS,
                cores.min(DEFAULT_THREADS),
            )?,
            seed: self.seed.unwrap_or(0) as u64,
            size: self.size.as_deref().map(parse_size).transpose()?,
            consistency: real(
                "consistency",
                self.consistency,
                CONSISTENCY_RANGE,
                defaults.consistency,
            )?,
        };
        if settings.device == DeviceChoice::Cuda {
            device::open(settings.device)?;
        }
        Ok(settings)
    }

    /// Returns the settings for a table of `rows` rows. A table that fits in its sample leaves the monotone network
    /// little to learn, so by default it gets fewer queries.
    pub fn settings_for(&self, rows: u64) -> Result<Settings> {
        let settings = self.settings()?;
        if settings.architecture == Architecture::Classic || settings.size.is_some() {
            return Ok(settings);
        }
        let queries = (rows / ROWS_PER_QUERY).clamp(MIN_QUERIES, MONOTONE_DEFAULTS.queries as u64);
        Self {
            queries: self.queries.or(Some(queries as i64)),
            ..self.clone()
        }
        .settings()
    }

    /// Returns the options of each table that is trained with these joins. The workload is stored once, with the join
    /// model. It may have no query for some table, so each table generates its own even if `queries` is 0.
    pub fn for_joined_table(&self) -> Self {
        Self {
            workload: None,
            queries: self.queries.filter(|&count| count > 0),
            ..self.clone()
        }
    }

    /// Checks the sizes of the `columns` and `workload` options.
    fn check_lists(&self) -> Result<()> {
        if let Some(columns) = &self.columns
            && !(1..=limits::COLUMNS).contains(&columns.len())
        {
            let hint = format!(
                "Name between 1 and {} columns, or leave the option out.",
                limits::COLUMNS
            );
            return Err(Error::bad_input("option \"columns\" is empty or too long").hint(hint));
        }
        let workload = self.workload.as_deref().unwrap_or_default();
        let bytes: usize = workload.iter().map(String::len).sum();
        if workload.len() > MAX_QUERIES as usize || bytes > MAX_WORKLOAD_BYTES {
            let hint = format!(
                "Give at most {MAX_QUERIES} queries and {} MB.",
                MAX_WORKLOAD_BYTES >> 20
            );
            return Err(Error::new(Cause::Limit, "option \"workload\" is too large").hint(hint));
        }
        Ok(())
    }
}

/// Matches an option's value against `choices`, ignoring case. The first choice is the default.
fn choice<T: Copy>(option: &str, given: &Option<String>, choices: &[(&str, T)]) -> Result<T> {
    let mut named = choices.iter();
    let chosen = match given {
        Some(given) => named.find(|(name, _)| name.eq_ignore_ascii_case(given)),
        None => named.next(),
    };
    if let Some(&(_, value)) = chosen {
        return Ok(value);
    }
    let given = given.as_deref().unwrap_or_default();
    let names: Vec<_> = choices
        .iter()
        .map(|(name, _)| format!("'{name}'"))
        .collect();
    let message = format!("invalid value \"{given}\" for option \"{option}\"");
    Err(Error::bad_input(message).hint(format!("Use one of {}.", names.join(", "))))
}

/// Parses the `size` option as `pg_size_bytes()` does: a kB is 1,024 bytes.
fn parse_size(size: &str) -> Result<usize> {
    const UNITS: [(&str, u32); 6] = [
        ("", 0),
        ("b", 0),
        ("bytes", 0),
        ("kb", 10),
        ("mb", 20),
        ("gb", 30),
    ];
    let number = size
        .trim()
        .trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit = &size.trim()[number.len()..];
    let unit = UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit));
    let bytes = unit.zip(number.trim().parse::<f64>().ok());
    let bytes = bytes.map(|(&(_, bits), number)| number * f64::from(1 << bits));
    bytes
        .filter(|bytes| (1.0..f64::INFINITY).contains(bytes))
        .map(|bytes| bytes as usize)
        .ok_or_else(|| {
            Error::bad_input(format!("invalid value \"{size}\" for option \"size\""))
                .hint("Give a positive number and a unit, such as '500kB' or '2MB'.")
        })
}

fn integer(
    option: &str,
    given: Option<i64>,
    range: RangeInclusive<i64>,
    default: usize,
) -> Result<usize> {
    match given {
        Some(given) => Ok(check_range(option, given, range)? as usize),
        None => Ok(default),
    }
}

fn real(option: &str, given: Option<f64>, range: RangeInclusive<f64>, default: f64) -> Result<f64> {
    given.map_or(Ok(default), |given| check_range(option, given, range))
}

fn check_range<T: PartialOrd + std::fmt::Display>(
    option: &str,
    given: T,
    range: RangeInclusive<T>,
) -> Result<T> {
    if range.contains(&given) {
        return Ok(given);
    }
    let message = format!("value {given} is out of range for option \"{option}\"");
    let hint = format!("Use a value between {} and {}.", range.start(), range.end());
    Err(Error::bad_input(message).hint(hint))
}
