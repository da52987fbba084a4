//! The CPU time that each phase of training is expected to take. It apportions progress, and tells the background worker
//! whether a training is worth its cost. The figures are rough fits to TPC-DS on one x86-64 core.

use crate::options::{Architecture, Options, Settings};

/// The rows that labelling the joins may visit by default, since labelling one join visits every row of its tables.
const JOIN_ROW_VISITS: u64 = 2_000_000_000;
const MIN_JOIN_QUERIES: u64 = 200;
const MAX_JOIN_QUERIES: u64 = 5000;

/// What the time to train a table depends on.
#[derive(Clone, Copy)]
pub struct TableEffort {
    pub rows: u64,
    /// The learned columns of integers and `numeric`s, and the other ones.
    pub numbers: usize,
    pub others: usize,
    pub keys: usize,
    /// Whether the table is only read for its joins, and keeps its model.
    pub is_kept: bool,
}

/// The seconds of a model's phases after reading.
#[derive(Clone, Copy, Default)]
pub struct Phases {
    /// Fitting a table's clusters, or counting the keys of joins.
    pub summarising: f64,
    pub labelling: f64,
    pub fitting: f64,
}

impl Phases {
    pub fn total(self) -> f64 {
        self.summarising + self.labelling + self.fitting
    }
}

impl TableEffort {
    fn columns(self) -> f64 {
        (self.numbers + self.others) as f64
    }

    fn for_each_row(self, nanoseconds: f64) -> f64 {
        self.rows as f64 * nanoseconds / 1e9
    }

    /// Returns the seconds of the pass that copies numbers and keys, of counting values, and of ranking them.
    pub fn reading_phases(self) -> [f64; 3] {
        let (numbers, others) = (self.numbers as f64, self.others as f64);
        let counting = if self.is_kept {
            0.0
        } else {
            10.0 * numbers + 400.0 * others
        };
        [
            200.0 + 60.0 * numbers + 25.0 * self.keys as f64,
            counting,
            20.0 * numbers + 400.0 * others,
        ]
        .map(|nanoseconds| self.for_each_row(nanoseconds))
    }

    pub fn reading(self) -> f64 {
        0.01 + self.reading_phases().iter().sum::<f64>()
    }

    /// Invalid options count as the default ones, since training refuses them.
    pub fn training(self, options: &Options) -> Phases {
        let assigning = self.for_each_row(100.0 + 30.0 * self.columns());
        let Some(settings) = options
            .settings_for(self.rows)
            .ok()
            .filter(|_| !self.is_kept)
        else {
            return Phases {
                labelling: assigning,
                ..Phases::default()
            };
        };
        let queries = settings.queries as f64;
        Phases {
            summarising: self.rows.min(100_000) as f64 * (4.0 + 0.6 * self.columns()) / 1e6,
            labelling: assigning
                + self
                    .for_each_row((10.0 + 2.0 * self.columns()) * (20.0 + queries / 1000.0) / 2.0)
                + queries * 10e-6,
            fitting: fitting(&settings),
        }
    }
}

/// Returns the seconds of numbering the tables' keys and drawing random joins.
pub fn reading_joins(tables: &[TableEffort]) -> f64 {
    0.05 + pass_over_keys(tables)
}

fn pass_over_keys(tables: &[TableEffort]) -> f64 {
    tables
        .iter()
        .map(|table| table.for_each_row(40.0 * table.keys as f64))
        .sum()
}

/// Returns the phases of the model of the tables' joins, which is trained on this many `queries`.
pub fn training_joins(tables: &[TableEffort], queries: usize) -> Phases {
    let rows: u64 = tables.iter().map(|table| table.rows).sum();
    let visited = rows as f64 * 3.0 / tables.len().max(3) as f64;
    Phases {
        summarising: 0.2 + pass_over_keys(tables),
        labelling: queries as f64 * (visited * 6e-9 + 50e-6),
        fitting: queries as f64 * 200e-6,
    }
}

fn fitting(settings: &Settings) -> f64 {
    let per_query_and_epoch = match settings.architecture {
        Architecture::Monotone => 0.1e-6,
        Architecture::Classic => 0.5e-6,
    };
    settings.queries as f64
        * (15e-6 + per_query_and_epoch * (settings.epochs * settings.hidden) as f64)
}

/// Returns the default number of join queries: what [`JOIN_ROW_VISITS`] allows if each joins three tables of the mean size.
pub fn default_join_queries(tables: &[TableEffort]) -> usize {
    let rows = tables.iter().map(|table| table.rows).sum::<u64>() * 3 / tables.len().max(3) as u64;
    (JOIN_ROW_VISITS / rows.max(1)).clamp(MIN_JOIN_QUERIES, MAX_JOIN_QUERIES) as usize
}

/// Returns the seconds of reading and of all the rest, for one table or for some joined ones, each with its options.
pub fn of_run(tables: &[(TableEffort, Options)]) -> [f64; 2] {
    let efforts = Vec::from_iter(tables.iter().map(|(table, _)| *table));
    let mut reading = efforts.iter().map(|table| table.reading()).sum();
    let mut training = tables
        .iter()
        .map(|(table, options)| table.training(options).total())
        .sum();
    if efforts.iter().any(|table| table.keys > 0) {
        reading += reading_joins(&efforts);
        training += training_joins(&efforts, default_join_queries(&efforts)).total();
    }
    [reading, training]
}
