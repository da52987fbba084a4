//! Random trees of the joins, each with one of its result rows, for queries to be centred on.
//!
//! No table has an index here, so all the walks take each step together, in one pass over a key.

use std::collections::BTreeMap;

use monom_models::join::End;
use monom_models::query::Rank;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::keys::Keys;
use crate::context::{Context, Random, Stream, random};
use crate::error::Result;
use crate::progress;
use crate::scan::Source;
use crate::scratch::Picks;

/// Half are for training and half for scoring.
const WALKS: usize = 16_384;
const MOST_JOINED: usize = 5;

pub struct Walk {
    pub members: Vec<Visit>,
    /// Sets of equal keys.
    pub classes: Vec<Vec<End>>,
}

/// One table of a walk.
pub struct Visit {
    pub table: usize,
    /// A row that joins the rows before it, or a random one where none does.
    pub ranks: Vec<Rank>,
    row: u32,
    /// `None` for the first.
    reached_by: Option<Link>,
}

/// The join of an earlier member to a key of the next.
#[derive(Clone, Copy)]
struct Link {
    from: End,
    to_key: usize,
}

#[derive(Default)]
pub struct Walks {
    walks: Vec<Walk>,
}

impl Walks {
    pub fn draw(context: Context<'_>, tables: &[Source], keys: &Keys, seed: u64) -> Result<Self> {
        let random = &mut random(seed, Stream::Walks);
        let shapes = Shapes::new(tables, keys);
        let mut walks = Self {
            walks: (0..WALKS).map(|_| shapes.draw(random)).collect(),
        };
        for member in 1..MOST_JOINED {
            context.part(progress::step(member - 1, MOST_JOINED), |context| {
                walks.follow(context, keys, member, random)
            })?;
        }
        let last_step = progress::step(MOST_JOINED - 1, MOST_JOINED);
        context.part(last_step, |context| walks.fetch_ranks(context, tables))?;
        Ok(walks)
    }

    /// Scoring shares no walk with training.
    pub fn of_stream(&self, stream: Stream) -> &[Walk] {
        let (training, scoring) = self.walks.split_at(self.walks.len() / 2);
        match stream {
            Stream::ScoringQueries => scoring,
            _ => training,
        }
    }

    /// Moves each walk's `member` to a random one of the rows that join the member it hangs from.
    fn follow(
        &mut self,
        context: Context<'_>,
        keys: &Keys,
        member: usize,
        random: &mut Random,
    ) -> Result<()> {
        let (mut leaving, mut arriving) = (BTreeMap::new(), BTreeMap::new());
        let mut rows_left = vec![0; self.walks.len()];
        for (at, walk) in self.walks.iter().enumerate() {
            if let Some(link) = walk.members.get(member).and_then(|visit| visit.reached_by) {
                rows_left[at] = walk.members[link.from.member].row;
                leaving.entry(link.from.key).or_insert(Vec::new()).push(at);
                arriving.entry(link.to_key).or_insert(Vec::new()).push(at);
            }
        }
        let mut values = vec![0; self.walks.len()];
        for (key, walks) in leaving {
            context.monitor.progress("following keys", 0, 1)?;
            let rows = Picks::new(walks.iter().map(|&walk| rows_left[walk]));
            for (walk, value) in walks.into_iter().zip(keys.keys[key].values.gather(&rows)?) {
                values[walk] = value;
            }
        }
        for (key, walks) in arriving {
            let wanted: Vec<_> = walks.iter().map(|&walk| values[walk]).collect();
            let rows = keys.keys[key].random_rows_with(context.monitor, &wanted, random)?;
            for (walk, row) in walks.into_iter().zip(rows) {
                let visit = &mut self.walks[walk].members[member];
                visit.row = row.unwrap_or(visit.row);
            }
        }
        Ok(())
    }

    fn fetch_ranks(&mut self, context: Context<'_>, tables: &[Source]) -> Result<()> {
        let mut by_table: Vec<_> = tables.iter().map(|_| Vec::new()).collect();
        for visit in self.walks.iter_mut().flat_map(|walk| &mut walk.members) {
            by_table[visit.table].push(visit);
        }
        for (source, visits) in tables.iter().zip(by_table) {
            let rows = source.gather(context, &Picks::new(visits.iter().map(|visit| visit.row)))?;
            for (visit, ranks) in visits.into_iter().zip(rows.rows()) {
                visit.ranks = ranks.to_vec();
            }
        }
        Ok(())
    }
}

/// Draws walks whose rows are as yet random.
struct Shapes<'a> {
    tables: &'a [Source],
    keys: &'a Keys,
    /// For each table, each of its keys with each key of its group.
    ways: Vec<Vec<[usize; 2]>>,
}

impl<'a> Shapes<'a> {
    fn new(tables: &'a [Source], keys: &'a Keys) -> Self {
        let mut ways = vec![Vec::new(); tables.len()];
        for (near, key) in keys.keys.iter().enumerate() {
            ways[key.table].extend(keys.in_group(key.group).map(|far| [near, far]));
        }
        Self { tables, keys, ways }
    }

    /// Starts with a named join, which may be a table's to itself, and then adds only new tables.
    fn draw(&self, random: &mut Random) -> Walk {
        let mut edge = self.keys.edges[random.random_range(0..self.keys.edges.len())];
        edge.rotate_left(random.random_range(0..2));
        let [key, to_key] = edge;
        let size = random.random_range(2..=MOST_JOINED.min(self.tables.len().max(2)));
        let mut walk = Walk {
            members: vec![self.visit(key, None, random)],
            classes: Vec::new(),
        };
        let from = End { member: 0, key };
        let mut next = Some(Link { from, to_key });
        while let Some(link) = next {
            let end = End {
                member: walk.members.len(),
                key: link.to_key,
            };
            walk.members.push(self.visit(end.key, next, random));
            match walk
                .classes
                .iter_mut()
                .find(|class| class.contains(&link.from))
            {
                Some(class) => class.push(end),
                None => walk.classes.push(vec![link.from, end]),
            }
            let is_short = walk.members.len() < size;
            next = is_short.then(|| self.next_link(&walk, random)).flatten();
        }
        walk
    }

    fn visit(&self, key: usize, reached_by: Option<Link>, random: &mut Random) -> Visit {
        let table = self.keys.keys[key].table;
        Visit {
            table,
            ranks: Vec::new(),
            row: random.random_range(0..self.tables[table].rows() as u32),
            reached_by,
        }
    }

    fn next_link(&self, walk: &Walk, random: &mut Random) -> Option<Link> {
        let mut links = Vec::new();
        for (member, visit) in walk.members.iter().enumerate() {
            for &[key, to_key] in &self.ways[visit.table] {
                let table = self.keys.keys[to_key].table;
                if walk.members.iter().all(|earlier| earlier.table != table) {
                    let from = End { member, key };
                    links.push(Link { from, to_key });
                }
            }
        }
        links.choose(random).copied()
    }
}
