//! Random join trees, each with one of its result rows, for generated queries to be centred on.
//!
//! The stored keys have no index, so all the trees advance one table at a time together, in one pass over each key.

use std::collections::BTreeMap;

use monom_models::join::JoinEnd;
use monom_models::query::Rank;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::keys::Keys;
use crate::context::{Context, Random, Stream, random};
use crate::error::Result;
use crate::progress;
use crate::scan::Source;
use crate::scratch::RowList;

/// How many joins are drawn. Half are for training and half for scoring.
const JOINS: usize = 16_384;
const MAX_MEMBERS: usize = 5;

/// A random tree of joined tables, with one row of each.
pub struct RandomJoin {
    pub members: Vec<JoinedRow>,
    /// The equivalence classes of its keys.
    pub classes: Vec<Vec<JoinEnd>>,
}

/// One table of a random join, with its row.
pub struct JoinedRow {
    pub table: usize,
    /// The ranks of a row that joins the earlier members' rows, or of a random row where none does.
    pub ranks: Vec<Rank>,
    row: u32,
    /// The join to an earlier member; `None` for the first member.
    reached_by: Option<Link>,
}

/// The join of an earlier member to a key of the next.
#[derive(Clone, Copy)]
struct Link {
    from: JoinEnd,
    to_key: usize,
}

#[derive(Default)]
pub struct RandomJoins {
    joins: Vec<RandomJoin>,
}

impl RandomJoins {
    /// Draws the join trees, and then finds a result row for each.
    pub fn draw(context: Context<'_>, tables: &[Source], keys: &Keys, seed: u64) -> Result<Self> {
        let random = &mut random(seed, Stream::RandomJoins);
        let generator = TreeGenerator::new(tables, keys);
        let mut joins = Self {
            joins: (0..JOINS).map(|_| generator.draw(random)).collect(),
        };
        for member in 1..MAX_MEMBERS {
            context.in_span(progress::step(member - 1, MAX_MEMBERS), |context| {
                joins.follow(context, keys, member, random)
            })?;
        }
        let last_step = progress::step(MAX_MEMBERS - 1, MAX_MEMBERS);
        context.in_span(last_step, |context| joins.fetch_ranks(context, tables))?;
        Ok(joins)
    }

    /// Returns the half of the joins that a stream uses, so that scoring shares none with training.
    pub fn for_stream(&self, stream: Stream) -> &[RandomJoin] {
        let (training, scoring) = self.joins.split_at(self.joins.len() / 2);
        match stream {
            Stream::ScoringQueries => scoring,
            _ => training,
        }
    }

    /// Moves each join's `member` to a random one of the rows that join its parent in the tree.
    fn follow(
        &mut self,
        context: Context<'_>,
        keys: &Keys,
        member: usize,
        random: &mut Random,
    ) -> Result<()> {
        // The joins that leave a parent by each key, and those that arrive at the member by each key.
        let [mut leaving, mut arriving] = <[BTreeMap<_, Vec<_>>; 2]>::default();
        let mut parent_rows = vec![0; self.joins.len()];
        for (index, join) in self.joins.iter().enumerate() {
            let joined = join.members.get(member);
            if let Some(link) = joined.and_then(|joined| joined.reached_by) {
                parent_rows[index] = join.members[link.from.member].row;
                leaving.entry(link.from.key).or_default().push(index);
                arriving.entry(link.to_key).or_default().push(index);
            }
        }
        let mut values = vec![0; self.joins.len()];
        for (key, joins) in leaving {
            context.progress("following keys", 0, 1)?;
            let rows = RowList::new(joins.iter().map(|&join| parent_rows[join]));
            for (join, value) in joins.into_iter().zip(keys.keys[key].values.gather(&rows)?) {
                values[join] = value;
            }
        }
        for (key, joins) in arriving {
            let wanted: Vec<_> = joins.iter().map(|&join| values[join]).collect();
            let rows = keys.keys[key].random_rows_with(context.monitor, &wanted, random)?;
            for (join, row) in joins.into_iter().zip(rows) {
                let joined = &mut self.joins[join].members[member];
                joined.row = row.unwrap_or(joined.row);
            }
        }
        Ok(())
    }

    /// Reads the ranks of every member's row, a table at a time.
    fn fetch_ranks(&mut self, context: Context<'_>, tables: &[Source]) -> Result<()> {
        let mut by_table: Vec<_> = tables.iter().map(|_| Vec::new()).collect();
        for joined in self.joins.iter_mut().flat_map(|join| &mut join.members) {
            by_table[joined.table].push(joined);
        }
        for (source, joined_rows) in tables.iter().zip(by_table) {
            let wanted = RowList::new(joined_rows.iter().map(|joined| joined.row));
            let rows = source.gather(context, &wanted)?;
            for (joined, ranks) in joined_rows.into_iter().zip(rows.rows()) {
                joined.ranks = ranks.to_vec();
            }
        }
        Ok(())
    }
}

/// Draws join trees whose rows are still random, and so need not join.
struct TreeGenerator<'a> {
    tables: &'a [Source],
    keys: &'a Keys,
    /// For each table, each of its keys paired with each key of the same group.
    key_pairs: Vec<Vec<[usize; 2]>>,
}

impl<'a> TreeGenerator<'a> {
    fn new(tables: &'a [Source], keys: &'a Keys) -> Self {
        let mut key_pairs = vec![Vec::new(); tables.len()];
        for (near, key) in keys.keys.iter().enumerate() {
            key_pairs[key.table].extend(keys.in_group(key.group).map(|far| [near, far]));
        }
        Self {
            tables,
            keys,
            key_pairs,
        }
    }

    /// Draws one tree. It starts with a learned join, which may be a self-join, and then adds only new tables.
    fn draw(&self, random: &mut Random) -> RandomJoin {
        let mut edge = self.keys.edges[random.random_range(0..self.keys.edges.len())];
        edge.rotate_left(random.random_range(0..2));
        let [key, to_key] = edge;
        let size = random.random_range(2..=MAX_MEMBERS.min(self.tables.len().max(2)));
        let mut join = RandomJoin {
            members: vec![self.random_row(key, None, random)],
            classes: Vec::new(),
        };
        let from = JoinEnd { member: 0, key };
        let mut next = Some(Link { from, to_key });
        while let Some(link) = next {
            let end = JoinEnd {
                member: join.members.len(),
                key: link.to_key,
            };
            join.members.push(self.random_row(end.key, next, random));
            let mut classes = join.classes.iter_mut();
            match classes.find(|class| class.contains(&link.from)) {
                Some(class) => class.push(end),
                None => join.classes.push(vec![link.from, end]),
            }
            let is_short = join.members.len() < size;
            next = is_short.then(|| self.next_link(&join, random)).flatten();
        }
        join
    }

    fn random_row(&self, key: usize, reached_by: Option<Link>, random: &mut Random) -> JoinedRow {
        let table = self.keys.keys[key].table;
        JoinedRow {
            table,
            ranks: Vec::new(),
            row: random.random_range(0..self.tables[table].rows() as u32),
            reached_by,
        }
    }

    /// Picks a random join from a member to a table that is not yet in the tree.
    fn next_link(&self, join: &RandomJoin, random: &mut Random) -> Option<Link> {
        let mut links = Vec::new();
        for (member, joined) in join.members.iter().enumerate() {
            for &[key, to_key] in &self.key_pairs[joined.table] {
                let table = self.keys.keys[to_key].table;
                if join.members.iter().all(|earlier| earlier.table != table) {
                    let from = JoinEnd { member, key };
                    links.push(Link { from, to_key });
                }
            }
        }
        links.choose(random).copied()
    }
}
