//! Random tables with join keys, and random joins among them.

use monom_models::NewRows;
use monom_models::file::ModelFile;
use monom_models::join::{
    Branch, Edge, Estimator, JoinEnd, JoinKind, JoinModel, JoinSchema, JoinTree, JoinedTable, Key,
    KeyCounts, Member, NO_ROW, NULL_BUCKET, References, Synopsis,
};
use monom_models::network::{Architecture, TrainedNetwork};
use monom_models::query::Query;
use monom_models::summary::Sample;
use rand::Rng;

use super::table::{RandomNetwork, Table, TableSpec, column, rank};
use super::{Random, pick, weights};

/// The number of key groups. Every table has a key in each.
pub const GROUPS: usize = 2;
pub const MAX_LOG_ROWS: f32 = 20.0;

pub struct Schema {
    pub tables: Vec<Table>,
    /// Each key's value in each row of its table.
    pub keys: Vec<Vec<Option<usize>>>,
    pub file: ModelFile,
}

impl Schema {
    /// Builds random tables with their models. With as many `buckets` as a key has values, each value gets its own.
    pub fn new(
        specs: &[TableSpec],
        buckets: usize,
        architecture: Architecture,
        (hidden, noise): (usize, f32),
        random: &mut Random,
    ) -> Self {
        let tables: Vec<Table> = specs.iter().map(|&spec| Table::new(spec, random)).collect();
        let models: Vec<_> = (tables.iter().enumerate())
            .map(|(index, table)| {
                table.model(
                    &format!("t{index}"),
                    RandomNetwork {
                        architecture,
                        hidden,
                        noise,
                    },
                    random,
                )
            })
            .collect();
        let joined = models
            .iter()
            .map(|model| JoinedTable::new(model.description.table.clone(), model.summary()));
        let domain = specs.iter().map(|spec| spec.rows).max().unwrap();
        let in_bucket = |bucket: usize| {
            (0..domain)
                .filter(|value| value % buckets + 1 == bucket)
                .count()
        };
        let values: Vec<f32> = (0..=buckets)
            .map(|bucket| in_bucket(bucket).max(1) as f32)
            .collect();
        let mut schema = JoinSchema {
            tables: joined.collect(),
            keys: Vec::new(),
            edges: Vec::new(),
            groups: vec![values; GROUPS],
            synopses: Vec::new(),
        };
        let mut keys = Vec::new();
        for (table, group) in
            (0..tables.len()).flat_map(|table| (0..GROUPS).map(move |group| (table, group)))
        {
            let (is_unique, used) = (random.random_ratio(1, 3), random.random_range(1..=domain));
            let value = |row: usize| match is_unique {
                true => Some(row),
                false => random
                    .random_bool(0.9)
                    .then(|| (random.random::<f64>().powi(2) * used as f64) as usize),
            };
            let row_values: Vec<Option<usize>> = (0..tables[table].rows.len()).map(value).collect();
            let clusters =
                (!schema.tables[table].is_by_row()).then_some(tables[table].clusters.as_slice());
            let counts = counts(&row_values, buckets, clusters);
            schema.edges.extend((table > 0).then_some(Edge {
                keys: [group, keys.len()],
                dropped: false,
            }));
            schema.keys.push(Key {
                table,
                columns: vec![column("key")],
                group,
                is_unique,
                counts,
                references: None,
            });
            keys.push(row_values);
        }
        let weights = match architecture {
            Architecture::Monotone => weights(&schema.monotone_config(hidden), noise, random),
            Architecture::Classic => {
                weights(&schema.classic_config(hidden, MAX_LOG_ROWS), noise, random)
            }
        };
        let joins = JoinModel::new(
            schema,
            TrainedNetwork {
                architecture,
                hidden,
                weights,
            },
            MAX_LOG_ROWS,
        )
        .unwrap();
        Self {
            tables,
            keys,
            file: ModelFile {
                tables: models,
                joins: Some(joins),
            },
        }
    }

    pub fn random(architecture: Architecture, noise: f32, random: &mut Random) -> Self {
        let specs: Vec<TableSpec> = (0..random.random_range(2..=4))
            .map(|_| TableSpec::random(random))
            .collect();
        let schema = Self::new(
            &specs,
            pick(&[1, 6, 45], random),
            architecture,
            (pick(&[1, 5, 32], random), noise),
            random,
        );
        // A model from release 0.1.0 has no synopses.
        if random.random_ratio(1, 4) {
            schema
        } else {
            schema.with_synopses(random)
        }
    }

    /// Adds synopses that each hold their whole table, of which some leading rows count as drawn.
    fn with_synopses(mut self, random: &mut Random) -> Self {
        let mut schema = self.joins().schema().clone();
        for table in &self.tables {
            let ranks = |column: usize| {
                table
                    .rows
                    .iter()
                    .map(|row| rank(&table.dictionaries[column], row[column]))
                    .collect()
            };
            let columns = (0..table.rows[0].len()).map(ranks).collect();
            let rows = Sample::new(columns, &vec![0; table.rows.len()]);
            schema.synopses.push(Synopsis {
                rows,
                drawn: random.random_range(1..=table.rows.len()),
            });
        }
        for group in 0..GROUPS {
            let keys = (group..schema.keys.len()).step_by(GROUPS);
            let unique = keys.clone().filter(|&key| schema.keys[key].is_unique);
            let parent = unique.max_by_key(|&key| self.keys[key].len());
            // A unique key's value is its row.
            let exists =
                |&value: &usize| parent.is_none_or(|parent| value < self.keys[parent].len());
            let target =
                |value: &Option<usize>| value.filter(exists).map_or(NO_ROW, |value| value as u32);
            for key in keys.filter(|&key| Some(key) != parent) {
                let targets = self.keys[key].iter().map(target).collect();
                schema.keys[key].references = Some(References::new(parent, 1, targets));
            }
        }
        self.file.joins =
            Some(JoinModel::new(schema, self.joins().trained().clone(), MAX_LOG_ROWS).unwrap());
        self
    }

    pub fn joins(&self) -> &JoinModel {
        self.file.joins.as_ref().unwrap()
    }

    /// Builds an estimator with the members of `join`, each filtered by its query.
    pub fn estimator(&self, join: &Join, queries: &[Query]) -> Estimator<&JoinModel> {
        let mut estimator = Estimator::default();
        for ((&table, query), &new_rows) in join.tables.iter().zip(queries).zip(&join.new_rows) {
            let model = &self.file.tables[table];
            let selectivity = new_rows.blend(model.estimate(query) / model.summary().rows() as f64);
            estimator
                .add(Member::new(
                    self.joins(),
                    table,
                    model.summary(),
                    query,
                    selectivity,
                    new_rows,
                ))
                .unwrap();
        }
        join.classes
            .iter()
            .for_each(|class| estimator.equate(class));
        estimator
    }
}

/// Counts a key's values by cluster, or by row if there are no `clusters`.
fn counts(values: &[Option<usize>], buckets: usize, clusters: Option<&[u16]>) -> KeyCounts {
    let bucket =
        |value: &Option<usize>| value.map_or(NULL_BUCKET, |value| (value % buckets + 1) as u16);
    let mut distinct = vec![0.0; buckets + 1];
    for value in values
        .iter()
        .flatten()
        .collect::<std::collections::BTreeSet<_>>()
    {
        distinct[value % buckets + 1] += 1.0;
    }
    let Some(clusters) = clusters else {
        return KeyCounts::by_row(values.iter().map(bucket).collect(), distinct);
    };
    let mut cells = vec![0; (usize::from(clusters[clusters.len() - 1]) + 1) * (buckets + 1)];
    for (value, &cluster) in values.iter().zip(clusters) {
        cells[usize::from(cluster) * (buckets + 1) + usize::from(bucket(value))] += 1;
    }
    KeyCounts::by_cluster(&cells, distinct)
}

/// A query's FROM clause. Its first three fields have an entry for each member.
#[derive(Debug, Default)]
pub struct Join {
    pub tables: Vec<usize>,
    pub new_rows: Vec<NewRows>,
    /// Whether more rows of the member mean more rows of the join, which an anti join reverses.
    pub rises: Vec<bool>,
    pub classes: Vec<Vec<JoinEnd>>,
    pub tree: JoinTree,
}

impl Join {
    /// An inner join, in which a table may recur, with nested branches of these `kinds`.
    pub fn random(schema: &Schema, kinds: &[JoinKind], random: &mut Random) -> Self {
        let mut join = Self::default();
        let members = random.random_range(if kinds.is_empty() { 2..=4 } else { 1..=3 });
        join.tree = join.grow(schema, kinds, (members, 2), true, random);
        join
    }

    /// An inner join of every table once, with no cycle and no new rows.
    pub fn of_all(schema: &Schema, random: &mut Random) -> Self {
        let mut join = Self::default();
        for table in 0..schema.tables.len() {
            join.tree.members |= 1 << join.add(table, NewRows::default(), true);
            if table > 0 {
                join.equate(
                    [random.random_range(0..table), table],
                    random.random_range(0..GROUPS),
                );
            }
        }
        join
    }

    fn add(&mut self, table: usize, new_rows: NewRows, rises: bool) -> usize {
        self.tables.push(table);
        self.new_rows.push(new_rows);
        self.rises.push(rises);
        self.tables.len() - 1
    }

    fn end(&self, member: usize, group: usize) -> JoinEnd {
        JoinEnd {
            member,
            key: self.tables[member] * GROUPS + group,
        }
    }

    fn equate(&mut self, members: [usize; 2], group: usize) {
        let [known, new] = members.map(|member| self.end(member, group));
        match self.classes.iter_mut().find(|class| class.contains(&known)) {
            Some(class) => class.push(new),
            None => self.classes.push(vec![known, new]),
        }
    }

    /// Adds an inner join of this many new `members`, with branches nested up to `depth` deep, and returns its tree.
    fn grow(
        &mut self,
        schema: &Schema,
        kinds: &[JoinKind],
        (members, depth): (usize, usize),
        rises: bool,
        random: &mut Random,
    ) -> JoinTree {
        let added = self.tables.len()..self.tables.len() + members;
        let mut tree = JoinTree::default();
        for member in added.clone() {
            let new_rows = NewRows {
                fraction: pick(&[0.0, 0.0, 0.0, 0.15], random),
                selectivity: random.random(),
            };
            tree.members |=
                1 << self.add(random.random_range(0..schema.tables.len()), new_rows, rises);
            // A second equality closes a cycle.
            let (group, equalities) = (
                random.random_range(0..GROUPS),
                pick(&[1, 1, 1, 1, 2], random),
            );
            for group in (group..group + equalities).filter(|_| member > added.start) {
                self.equate(
                    [random.random_range(added.start..member), member],
                    group % GROUPS,
                );
            }
        }
        let branches = match depth {
            _ if kinds.is_empty() => 0,
            0 => 0,
            1 => pick(&[0, 0, 1], random),
            _ => pick(&[1, 1, 2], random),
        };
        for _ in 0..branches {
            let (kind, group, first) = (
                pick(kinds, random),
                random.random_range(0..GROUPS),
                self.tables.len(),
            );
            let size = (pick(&[1, 1, 2], random), depth - 1);
            let inner = self.grow(
                schema,
                kinds,
                size,
                rises != (kind == JoinKind::Anti),
                random,
            );
            let (from, to) = (
                self.end(random.random_range(added.clone()), group),
                self.end(first, group),
            );
            let selectivity = pick(&[1.0, 1.0, 0.3, 2.5], random);
            assert!(tree.attach(&Branch {
                filter: None,
                kind,
                from,
                to,
                selectivity,
                tree: inner
            }));
        }
        tree
    }
}
