//! A model bound to its table.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use serde::{Deserialize, Serialize};

use super::cache::{self, Loaded};
use super::change::{Baseline, Change};
use super::layout::{self, Layout, Slot};
use super::values::Values;
use crate::pg::catalog::{self, Size};
use crate::pg::{Oid, session};

/// Summing the counts of every partition is too slow to do for each plan.
const FAMILY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What ties a stored model to the table that it was stored for. It is not dumped.
#[derive(Serialize, Deserialize)]
pub struct Binding {
    /// The name and number of each column that the model reads. A column that was dropped and
    /// added again, or that swapped names with another, is not the one that was learned.
    pub columns: Vec<(String, i16)>,
    pub baseline: Baseline,
}

/// A row of the store.
pub struct Row {
    pub loaded: Rc<Loaded>,
    pub binding: String,
    pub unusable: Option<String>,
    pub join_set: Option<(String, usize)>,
}

/// The joins that a table takes part in.
pub struct Joined {
    pub set: JoinSet,
    pub position: usize,
    /// The table's keys that some join uses: their place in the model, a label that the keys they
    /// can be joined to share, and their columns' numbers.
    pub keys: Vec<(usize, usize, Vec<i16>)>,
}

/// A loaded file that holds joins.
#[derive(Clone)]
pub struct JoinSet(pub Rc<Loaded>);

impl std::ops::Deref for JoinSet {
    type Target = JoinModel;

    fn deref(&self) -> &JoinModel {
        self.0
            .file
            .as_ref()
            .ok()
            .and_then(|file| file.joins.as_ref())
            .expect("checked when the set was made")
    }
}

pub struct Trained {
    pub relation: Oid,
    pub layout: Rc<Layout>,
    pub baseline: Baseline,
    pub loaded: Rc<Loaded>,
    pub join_set: Option<(String, usize)>,
    values: Vec<OnceCell<Result<Rc<Values>, String>>>,
    joined: OnceCell<Option<Joined>>,
    family_change: Cell<Option<(Instant, Change)>>,
}

impl Trained {
    pub fn bind(relation: Oid, row: Row) -> Result<Self, String> {
        let file = row
            .loaded
            .file
            .as_ref()
            .map_err(|damage| format!("the stored model is damaged: {damage}"))?;
        let [model] = file.tables.as_slice() else {
            return Err("the stored model is damaged: it is not one table's".to_owned());
        };
        row.unusable.map_or(Ok(()), Err)?;
        let binding: Binding = serde_json::from_str(&row.binding)
            .map_err(|_| "the stored model is damaged: its binding is invalid")?;
        for (name, number) in &binding.columns {
            if catalog::attribute(relation, name).map(|own| own.number) != Some(*number) {
                return Err(format!("column \"{name}\" was dropped or renamed"));
            }
        }
        let trained: Self = Self {
            relation,
            layout: Rc::new(Layout::new(relation, model)?),
            baseline: binding.baseline,
            values: model
                .dictionaries()
                .iter()
                .map(|_| OnceCell::new())
                .collect(),
            loaded: row.loaded,
            join_set: row.join_set,
            joined: OnceCell::new(),
            family_change: Cell::new(None),
        };
        // Only a collation or a user's type can change under a dictionary; the rest wait until needed.
        for (column, slot) in trained.layout.slots.iter().enumerate() {
            if slot.collation != Oid::INVALID || !is_built_in(slot) {
                trained.values(column)?;
            }
        }
        Ok(trained)
    }

    pub fn model(&self) -> &TableModel {
        self.loaded
            .file
            .as_ref()
            .map(|file| &file.tables[0])
            .expect("checked when the model was bound")
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Rc<Loaded>> {
        std::iter::once(&self.loaded).chain(
            self.joined
                .get()
                .and_then(Option::as_ref)
                .map(|joined| &joined.set.0),
        )
    }

    pub fn values(&self, column: usize) -> Result<&Values, String> {
        if self.values[column].get().is_none() {
            session::may_load()
                .then_some(())
                .ok_or("values cannot be read in a parallel query")?;
            let slot: &Slot = &self.layout.slots[column];
            let is_same =
                |own: &Rc<Values>| (own.kind, own.collation) == (slot.kind, slot.collation);
            let known: Option<Rc<Values>> = self
                .loaded
                .values
                .borrow()
                .get(&column)
                .cloned()
                .filter(is_same);
            let parse = || {
                Values::parse(
                    slot,
                    self.layout.class.owner,
                    &self.model().dictionaries()[column],
                )
                .map(Rc::new)
            };
            let values = known.map_or_else(parse, Ok);
            if let (Ok(values), true) = (&values, is_built_in(slot)) {
                self.loaded
                    .values
                    .borrow_mut()
                    .insert(column, values.clone());
            }
            let name: &str = &self.model().description.columns[column].name;
            let _ = self.values[column]
                .set(values.map_err(|why| format!("\"{name}\" has changed: {why}")));
        }
        self.values[column]
            .get()
            .map_or(Err(String::new()), |values| {
                values.as_deref().map_err(String::clone)
            })
    }

    /// The table's size, for when the planner has not measured it.
    pub fn size(&self) -> Size {
        if self.baseline.is_family {
            Size::default()
        } else {
            super::change::size_of(self.relation, self.layout.class)
        }
    }

    /// `size` is the planner's for the table itself.
    pub fn change(&self, size: Size) -> Change {
        match self.family_change.get() {
            Some((checked, change)) if checked.elapsed() < FAMILY_CHECK_INTERVAL => change,
            _ => self.change_now(size),
        }
    }

    pub fn change_now(&self, size: Size) -> Change {
        let change: Change = self.baseline.change(
            self.relation,
            self.layout.class,
            size,
            self.model().description.rows as f64,
        );
        self.family_change
            .set(self.baseline.is_family.then(|| (Instant::now(), change)));
        change
    }

    /// Loaded at the first join that might use them.
    pub fn joined(&self) -> Option<&Joined> {
        let (id, position) = self.join_set.as_ref()?;
        if self.joined.get().is_none() && session::may_load() {
            let loaded: Rc<Loaded> = cache::join_set(id, &catalog::relation_name(self.relation))?;
            let _ = self.joined.set(self.join(loaded, *position));
        }
        self.joined.get()?.as_ref()
    }

    fn join(&self, loaded: Rc<Loaded>, position: usize) -> Option<Joined> {
        let schema = loaded.file.as_ref().ok()?.joins.as_ref()?.schema();
        schema
            .tables
            .get(position)?
            .fits(self.model().summary())
            .then_some(())?;
        let key = |(at, label): (usize, Option<usize>)| {
            let key = Some(&schema.keys[at]).filter(|key| key.table == position)?;
            let numbers = key
                .columns
                .iter()
                .map(|column| Some(layout::plain(self.relation, column).ok()?.number));
            Some((at, label?, numbers.collect::<Option<_>>()?))
        };
        let keys = schema
            .joinable(|_| true)
            .into_iter()
            .enumerate()
            .filter_map(key)
            .collect();
        Some(Joined {
            set: JoinSet(loaded),
            position,
            keys,
        })
    }
}

fn is_built_in(slot: &Slot) -> bool {
    slot.kind.to_u32() < pgrx::pg_sys::FirstGenbkiObjectId
}
