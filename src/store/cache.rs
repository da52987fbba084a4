//! Each backend's cache of models.
//!
//! What binds a model to its table is dropped at any invalidation of that table. The parsed file is
//! kept by the version of its row, so an ANALYZE does not have it read again.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use monom_models::file::ModelFile;
use monom_pipeline::error::{Cause, Error};
use rustc_hash::FxHashMap;

use super::layout::Layout;
use super::trained::{Row, Trained};
use super::values::Values;
use super::{column, table};
use crate::pg::catalog::{self, OpenRelation};
use crate::pg::scan::{self, FoundRow, Key, Version};
use crate::pg::{Oid, report, session};
use crate::settings;

/// A stored file, parsed.
pub struct Loaded {
    pub file: Result<ModelFile, String>,
    pub bytes: usize,
    /// Dictionaries of built-in types, by column.
    pub(super) values: RefCell<FxHashMap<usize, Rc<Values>>>,
    last_used: Cell<u64>,
}

pub struct Unusable {
    pub reason: String,
    pub loaded: Rc<Loaded>,
}

pub type Model = Result<Rc<Trained>, Rc<Unusable>>;

#[derive(Clone, Default)]
pub struct Entry {
    pub model: Option<Model>,
    pub partition_parent: Option<Oid>,
}

#[derive(Default)]
struct Cache {
    store: Option<Oid>,
    entries: FxHashMap<Oid, Entry>,
    /// How each child's columns match those of an ancestor's model.
    layouts: FxHashMap<Oid, (Weak<Trained>, Option<Rc<Layout>>)>,
    files: FxHashMap<(Oid, Version), Rc<Loaded>>,
    clock: u64,
    /// The relations being read, and whether each was invalidated meanwhile.
    loading: Vec<(Oid, bool)>,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
    static STATISTICS_SEEN: Cell<u64> = const { Cell::new(0) };
}

pub fn count_new_statistics() {
    STATISTICS_SEEN.set(STATISTICS_SEEN.get() + 1);
}

/// Changes whenever any table is analysed.
pub fn statistics_generation() -> u64 {
    STATISTICS_SEEN.get()
}

/// `None` stands for every relation, and so does the store itself.
pub fn forget(relation: Option<Oid>) {
    // At exit the cache may be gone before the last invalidation arrives.
    let _ = CACHE.try_with(|cache| {
        let mut cache = cache.borrow_mut();
        let relation: Option<Oid> = relation.filter(|&oid| Some(oid) != cache.store);
        cache
            .loading
            .iter_mut()
            .for_each(|own| own.1 |= relation.is_none_or(|oid| oid == own.0));
        match relation {
            Some(oid) => drop((cache.entries.remove(&oid), cache.layouts.remove(&oid))),
            None => (cache.entries, cache.layouts) = Default::default(),
        }
    });
}

pub fn entry(relation: Oid) -> Entry {
    let known: Option<Entry> = CACHE.with_borrow_mut(|cache| {
        let entry: Entry = cache.entries.get(&relation)?.clone();
        if let Some(Ok(trained)) = &entry.model {
            cache.clock += 1;
            trained
                .files()
                .for_each(|loaded| loaded.last_used.set(cache.clock));
        }
        Some(entry)
    });
    known
        .or_else(|| session::may_load().then(|| load(relation))?)
        .unwrap_or_default()
}

/// `None` if the store is locked: planning must not wait for it.
fn load(relation: Oid) -> Option<Entry> {
    let depth: usize = CACHE.with_borrow_mut(|cache| {
        // An error leaves its relation here; the newest is the one that counts.
        cache.loading.retain(|own| own.0 != relation);
        cache.loading.push((relation, false));
        cache.loading.len() - 1
    });
    let mut entry: Entry = Entry::default();
    // CREATE EXTENSION plans a scan of the store to build its index, which cannot be read until then.
    if let Some(store) = table("models").filter(|&store| store != relation) {
        CACHE.with_borrow_mut(|cache| cache.store = Some(store));
        let open: OpenRelation = OpenRelation::without_waiting(store)?;
        let row: Option<Row> = session::with_scratch_memory(|| {
            scan::find(&open, Key::Oid(relation), |found| Row {
                loaded: parsed(store, found, &catalog::relation_name(relation)),
                binding: found.text(column::BINDING).unwrap_or_default(),
                unusable: found.text(column::UNUSABLE),
                join_set: found.text(column::JOIN_SET).zip(
                    found
                        .text(column::JOIN_POSITION)
                        .and_then(|own| own.parse().ok()),
                ),
            })
        });
        entry.model = row.map(|row| {
            let loaded: Rc<Loaded> = row.loaded.clone();
            Trained::bind(relation, row)
                .map(Rc::new)
                .map_err(|reason| Rc::new(Unusable { reason, loaded }))
        });
    }
    entry.partition_parent = catalog::partition_parent(relation);
    CACHE.with_borrow_mut(|cache| {
        if cache.loading.drain(depth.min(cache.loading.len())..).next() == Some((relation, false)) {
            cache.entries.insert(relation, entry.clone());
        }
    });
    Some(entry)
}

/// The file of a set of joins.
pub(super) fn join_set(id: &str, table_name: &str) -> Option<Rc<Loaded>> {
    let sets: Oid = table("join_sets")?;
    let open: OpenRelation = OpenRelation::without_waiting(sets)?;
    session::with_scratch_memory(|| {
        scan::find(&open, Key::Text(id), |found| {
            parsed(sets, found, table_name)
        })
    })
}

fn parsed(store: Oid, found: &FoundRow, table_name: &str) -> Rc<Loaded> {
    let key: (Oid, Version) = (store, found.version());
    if let Some(known) = CACHE.with_borrow(|cache| cache.files.get(&key).cloned()) {
        return known;
    }
    let read = || {
        let bytes: bytes::Bytes = found.bytes(column::MODEL).unwrap_or_default();
        (
            ModelFile::from_shared(&bytes).map_err(|damage| damage.to_string()),
            bytes.len(),
        )
    };
    let (file, bytes) = session::attempt(read).unwrap_or_else(|why| (Err(why), 0));
    if let Err(damage) = &file {
        let warning: Error = Error::new(
            Cause::Internal,
            format!("the stored model of \"{table_name}\" is damaged"),
        );
        let detail: String = format!("PostgreSQL's own estimates are used, because {damage}.");
        report::warning(
            &warning
                .detail(detail)
                .hint("Train the table again, or remove the model with monom_drop()."),
        );
    }
    CACHE.with_borrow_mut(|cache| {
        cache.make_room(bytes);
        let loaded: Rc<Loaded> = Rc::new(Loaded {
            file,
            bytes,
            values: RefCell::default(),
            last_used: Cell::new(cache.clock),
        });
        cache.files.insert(key, loaded.clone());
        loaded
    })
}

impl Cache {
    fn make_room(&mut self, bytes: usize) {
        // Files that nothing is bound to may be old versions. A damaged one stays, so as to warn once.
        self.files
            .retain(|_, loaded| Rc::strong_count(loaded) > 1 || loaded.file.is_err());
        let room: usize = settings::CACHE_SIZE.get() as usize * 1024;
        let held = |loaded: &Rc<Loaded>| if loaded.file.is_ok() { loaded.bytes } else { 0 };
        while self.files.values().map(held).sum::<usize>() + bytes > room {
            let oldest = self
                .files
                .iter()
                .filter(|(_, own)| own.file.is_ok())
                .min_by_key(|(_, own)| own.last_used.get());
            let Some(oldest) = oldest
                .map(|(key, _)| *key)
                .and_then(|key| self.files.remove(&key))
            else {
                break;
            };
            self.entries.retain(|_, entry| match &entry.model {
                Some(Ok(trained)) => !trained.files().any(|own| Rc::ptr_eq(own, &oldest)),
                Some(Err(unusable)) => !Rc::ptr_eq(&unusable.loaded, &oldest),
                None => true,
            });
        }
    }
}

/// How the model's columns appear in `relation`, which is its table or one beneath it.
pub fn layout(trained: &Rc<Trained>, relation: Oid) -> Option<Rc<Layout>> {
    if relation == trained.relation {
        return Some(trained.layout.clone());
    }
    let known = CACHE.with_borrow(|cache| {
        cache
            .layouts
            .get(&relation)
            .filter(|own| own.0.as_ptr() == Rc::as_ptr(trained))
            .cloned()
    });
    if let Some((_, layout)) = known {
        return layout;
    }
    let layout: Option<Rc<Layout>> =
        session::may_load().then(|| Layout::new(relation, trained.model()).ok().map(Rc::new))?;
    CACHE.with_borrow_mut(|cache| {
        cache
            .layouts
            .insert(relation, (Rc::downgrade(trained), layout.clone()))
    });
    layout
}
