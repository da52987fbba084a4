//! A table of integers and its summary, with arbitrary clusters, bins and sample.

use monom_models::network::{Architecture, TrainedNetwork};
use monom_models::query::{
    self, Alternatives, Condition, DictionaryPosition, Gaps, LocatedConstants, NULL_RANK, Op,
    Point, Query, Rank, Selection, ValueSet, gap_rank, value_rank,
};
use monom_models::summary::{
    Dictionary, Histograms, Marginal, Mixture, Sample, Summary, ValueSample,
};
use monom_models::table::{Column, Description, TableModel, TableName};
use rand::Rng;
use rand::seq::index;

use super::clause::Clause;
use super::{Random, pick, weights};

/// Values are multiples of this, which leaves room for constants between them.
pub const SPACING: i64 = 4;

#[derive(Clone, Copy)]
pub struct TableSpec {
    pub rows: usize,
    pub columns: usize,
    pub clusters: usize,
    pub sample_rows: usize,
    /// Whether some values are left out of the dictionaries.
    pub has_gaps: bool,
}

impl TableSpec {
    pub fn random(random: &mut Random) -> Self {
        let rows = pick(&[1, 7, 150, 400, 400, 1500, 1500, 1500], random);
        Self {
            rows,
            columns: pick(&[1, 2, 3, 4, 4, 6], random),
            clusters: pick(&[1, 3, 16, 37], random).min(rows),
            sample_rows: rows.div_ceil(pick(&[1, 2, 5, 5, 30], random)),
            has_gaps: random.random_ratio(3, 4),
        }
    }
}

/// The network of a model whose weights are the starting ones, each moved by up to `noise`.
#[derive(Clone, Copy)]
pub struct RandomNetwork {
    pub architecture: Architecture,
    pub hidden: usize,
    pub noise: f32,
}

impl RandomNetwork {
    pub fn of_either_architecture(hidden: usize, noise: f32, random: &mut Random) -> Self {
        let architecture = pick(&[Architecture::Monotone, Architecture::Classic], random);
        Self {
            architecture,
            hidden,
            noise,
        }
    }
}

pub struct Table {
    /// The table's rows, in cluster order.
    pub rows: Vec<Vec<Option<i64>>>,
    pub clusters: Vec<u16>,
    pub dictionaries: Vec<Vec<i64>>,
    pub gaps: Vec<Gaps>,
    pub summary: Summary,
}

impl Table {
    pub fn random(random: &mut Random) -> Self {
        Self::new(TableSpec::random(random), random)
    }

    pub fn new(spec: TableSpec, random: &mut Random) -> Self {
        let columns: Vec<_> = (0..spec.columns)
            .map(|_| values(spec.rows, random))
            .collect();
        let dictionaries: Vec<_> = columns
            .iter()
            .map(|values| dictionary(values, spec.has_gaps, random))
            .collect();
        let ranks: Vec<Vec<Rank>> = (columns.iter().zip(&dictionaries))
            .map(|(values, dictionary)| {
                values
                    .iter()
                    .map(|&value| rank(dictionary, value))
                    .collect()
            })
            .collect();
        let clusters: Vec<u16> = (0..spec.rows)
            .map(|row| (row * spec.clusters / spec.rows) as u16)
            .collect();

        let marginals: Vec<_> = columns
            .iter()
            .zip(&dictionaries)
            .map(|(values, dictionary)| marginal(values, dictionary))
            .collect();
        let mut sampled = index::sample(random, spec.rows, spec.sample_rows).into_vec();
        sampled.sort_unstable();
        let of_sample = |all: &Vec<u16>| sampled.iter().map(|&row| all[row]).collect::<Vec<_>>();
        let sample = Sample::new(ranks.iter().map(of_sample).collect(), &of_sample(&clusters));
        let mut sizes = vec![0.0; spec.clusters];
        clusters
            .iter()
            .for_each(|&cluster| sizes[usize::from(cluster)] += 1.0);
        let histograms = ranks
            .iter()
            .zip(&marginals)
            .map(|(ranks, marginal)| histograms(ranks, marginal.ranks(), &clusters, random));
        let mixture = Mixture::new(sizes, histograms.collect());
        Self {
            rows: (0..spec.rows)
                .map(|row| columns.iter().map(|column| column[row]).collect())
                .collect(),
            clusters,
            dictionaries,
            gaps: (0..spec.columns)
                .map(|_| pick(&[Gaps::Interpolated, Gaps::NotInterpolated], random))
                .collect(),
            summary: Summary::new(
                marginals,
                sample,
                Some(mixture),
                pick(&[3, 64, 64, 5000], random),
            )
            .unwrap(),
        }
    }

    pub fn columns(&self) -> usize {
        self.dictionaries.len()
    }

    pub fn model(&self, name: &str, network: RandomNetwork, random: &mut Random) -> TableModel {
        let RandomNetwork {
            architecture,
            hidden,
            noise,
        } = network;
        let weights = match architecture {
            Architecture::Monotone => weights(
                &self.summary.monotone_config(hidden).unwrap(),
                noise,
                random,
            ),
            Architecture::Classic => weights(&self.summary.classic_config(hidden), noise, random),
        };
        let description = Description {
            table: table_name(name),
            rows: self.rows.len() as u64,
            columns: (0..self.columns())
                .map(|index| column(&format!("c{index}")))
                .collect(),
            training: monom_models::Training::from_record(
                &serde_json::json!({"seed": 1, "history": [0.1, 1e-300]}),
            )
            .unwrap(),
        };
        let in_text = |values: &Vec<i64>| values.iter().map(|value| format!("{value}é")).collect();
        let dictionaries = self.dictionaries.iter().map(in_text).collect();
        let trained = TrainedNetwork {
            architecture,
            hidden,
            weights,
        };
        TableModel::new(description, dictionaries, self.summary.clone(), trained)
            .and_then(|model| model.with_value_sample(Some(self.value_sample())))
            .unwrap()
    }

    /// Builds a value sample of a few rows with ascending ranks, without the last column's values.
    fn value_sample(&self) -> ValueSample {
        let rows = self.summary.rows();
        let ranks = |counts: &Marginal| -> Vec<_> {
            (0..rows.min(5))
                .map(|row| counts.rank_at(row * rows / 5))
                .collect()
        };
        let ranks: Vec<_> = self.summary.marginals().iter().map(ranks).collect();
        let gap_values = |column: usize| {
            let in_gaps = ranks[column]
                .iter()
                .filter(|&&rank| monom_models::query::is_gap(rank));
            let values: Dictionary = in_gaps.map(|rank| format!("{rank}é")).collect();
            (column + 1 < ranks.len()).then_some(values)
        };
        let gap_values = (0..ranks.len()).map(gap_values).collect();
        ValueSample::new(ranks, gap_values)
    }

    /// A value of the column, or something close to one.
    pub fn constant(&self, column: usize, random: &mut Random) -> i64 {
        let value = self.rows[random.random_range(0..self.rows.len())][column];
        value.unwrap_or(0) + pick(&[0, 0, 0, 0, 1, -1, 2, -SPACING], random)
    }

    pub fn passes(&self, row: usize, clauses: &[Clause]) -> bool {
        clauses
            .iter()
            .all(|clause| clause.evaluate(&self.rows[row]) == Some(true))
    }

    pub fn count(&self, clauses: &[Clause]) -> f64 {
        (0..self.rows.len())
            .filter(|&row| self.passes(row, clauses))
            .count() as f64
    }

    pub fn query(&self, clauses: &[Clause]) -> Query {
        let select = |column: usize, set: &ValueSet| {
            Selection::new(set, &self.summary.marginals()[column], self.gaps[column])
        };
        self.reduce(clauses, &[]).alternatives.query(select)
    }

    /// Reduces the clauses to value sets. `probes` are extra constants, each with its column, to locate among theirs.
    pub fn reduce(&self, clauses: &[Clause], probes: &[(usize, i64)]) -> Reduced {
        let mut reader = Reader {
            constants: probes.to_vec(),
            sets: Vec::new(),
        };
        let conditions: Vec<Condition> = clauses.iter().map(|clause| reader.read(clause)).collect();
        let Reader { constants, sets } = reader;
        let positions: Vec<_> = constants
            .iter()
            .map(|&(column, value)| (column, locate(&self.dictionaries[column], value)))
            .collect();
        let values: Vec<_> = constants.iter().map(|&(_, value)| value).collect();
        let points = query::points(&positions, |a, b| values[a].cmp(&values[b]));
        let between = |&index: &usize| {
            ValueSet::compare(Op::Ge, points[index])
                .intersection(&ValueSet::compare(Op::Lt, points[index + 1]))
        };
        let sets: Vec<ValueSet> = sets.iter().map(between).collect();
        Reduced {
            alternatives: Alternatives::from_conditions(
                &conditions,
                LocatedConstants {
                    points: &points,
                    sets: &sets,
                },
            ),
            max_alternatives: conditions.iter().map(Condition::max_alternatives).product(),
            probes: points[..probes.len()].to_vec(),
        }
    }
}

/// Some clauses as sets of values.
pub struct Reduced {
    pub alternatives: Alternatives,
    pub max_alternatives: usize,
    pub probes: Vec<Point>,
}

/// Turns clauses into conditions, and collects their constants, each with its column.
struct Reader {
    constants: Vec<(usize, i64)>,
    /// For each set, the index of the first of its two constants.
    sets: Vec<usize>,
}

impl Reader {
    fn read(&mut self, clause: &Clause) -> Condition {
        let first = self.constants.len();
        match *clause {
            Clause::Compare(column, op, constant) => {
                self.constants.push((column, constant));
                Condition::Compare {
                    column,
                    op,
                    point: first,
                }
            }
            Clause::In(column, ref list) => {
                self.constants
                    .extend(list.iter().map(|&constant| (column, constant)));
                Condition::AnyOf {
                    column,
                    points: first..self.constants.len(),
                }
            }
            Clause::Within(column, ref range) => {
                self.constants
                    .extend([(column, range.start), (column, range.end)]);
                self.sets.push(first);
                Condition::InSet {
                    column,
                    set: self.sets.len() - 1,
                }
            }
            Clause::IsNull(column) => Condition::IsNull { column },
            Clause::Unknown => Condition::Unknown,
            Clause::And(ref parts) => {
                Condition::And(parts.iter().map(|part| self.read(part)).collect())
            }
            Clause::Or(ref parts) => {
                Condition::Or(parts.iter().map(|part| self.read(part)).collect())
            }
            Clause::Not(ref inner) => self.read(inner).negated(),
            Clause::IsTrue(ref inner) => Condition::IsTrue(Box::new(self.read(inner))),
        }
    }
}

pub fn table_name(name: &str) -> TableName {
    TableName {
        schema: "public".to_owned(),
        name: name.to_owned(),
    }
}

pub fn column(name: &str) -> Column {
    Column {
        name: name.to_owned(),
        is_expression: false,
        type_name: "int8".to_owned(),
    }
}

/// Returns a random column whose values are more or less correlated with the row's position, and so with its cluster.
fn values(rows: usize, random: &mut Random) -> Vec<Option<i64>> {
    let distinct = pick(&[1.0, 2.0, 9.0, 40.0, 40.0, 300.0, 300.0], random);
    let (scatter, skew) = (pick(&[0.05, 0.4, 1.0], random), pick(&[1, 3], random));
    let nulls = pick(&[0.0, 0.0, 0.0, 0.0, 0.02, 0.1, 0.1, 0.3, 0.6, 1.0], random);
    let value = |row: usize| {
        let position =
            (1.0 - scatter) * row as f64 / rows as f64 + scatter * random.random::<f64>();
        (!random.random_bool(nulls)).then(|| (position.powi(skew) * distinct) as i64 * SPACING)
    };
    (0..rows).map(value).collect()
}

fn distinct(values: &[Option<i64>]) -> Vec<i64> {
    let mut values: Vec<i64> = values.iter().flatten().copied().collect();
    values.sort_unstable();
    values.dedup();
    values
}

/// Picks a column's dictionary. As in training, it always has the smallest and the largest value.
fn dictionary(values: &[Option<i64>], has_gaps: bool, random: &mut Random) -> Vec<i64> {
    let all = distinct(values);
    let dictionary = if has_gaps {
        pick(&[0.03, 0.2, 0.6, 1.0], random)
    } else {
        1.0
    };
    let is_kept =
        |index: &usize| *index == 0 || index + 1 == all.len() || random.random_bool(dictionary);
    (0..all.len())
        .filter(is_kept)
        .map(|index| all[index])
        .collect()
}

fn locate(dictionary: &[i64], value: i64) -> DictionaryPosition {
    match dictionary.binary_search(&value) {
        Ok(index) => DictionaryPosition::Value(index),
        Err(index) if index == 0 || index == dictionary.len() => DictionaryPosition::Gap {
            index,
            fraction: 0.5,
        },
        Err(index) => {
            let (low, high) = (dictionary[index - 1], dictionary[index]);
            DictionaryPosition::Gap {
                index,
                fraction: (value - low) as f64 / (high - low) as f64,
            }
        }
    }
}

pub fn rank(dictionary: &[i64], value: Option<i64>) -> Rank {
    value.map_or(NULL_RANK, |value| {
        dictionary
            .binary_search(&value)
            .map_or_else(gap_rank, value_rank)
    })
}

fn marginal(values: &[Option<i64>], dictionary: &[i64]) -> Marginal {
    let mut counts = vec![0; 2 * dictionary.len() + 2];
    for &value in values {
        counts[usize::from(rank(dictionary, value))] += 1;
    }
    let mut in_gaps = vec![0; dictionary.len() + 1];
    for gap in distinct(values)
        .iter()
        .filter_map(|value| dictionary.binary_search(value).err())
    {
        in_gaps[gap] += 1;
    }
    Marginal::new(&counts, in_gaps).unwrap()
}

fn histograms(ranks: &[Rank], end: Rank, clusters: &[u16], random: &mut Random) -> Histograms {
    let cut = pick(&[0.02, 0.1, 0.3], random);
    let edges: Vec<Rank> = (0..=end)
        .filter(|&rank| rank <= 1 || rank == end || random.random_bool(cut))
        .collect();
    let bins = edges.len() - 1;
    let mut counts = vec![0; bins * (usize::from(clusters[clusters.len() - 1]) + 1)];
    for (&rank, &cluster) in ranks.iter().zip(clusters) {
        counts[usize::from(cluster) * bins + edges.partition_point(|&edge| edge <= rank) - 1] += 1;
    }
    Histograms::from_counts(edges, &counts)
}
