//! Each backend's cache of models.
//!
//! A bound model is dropped at any invalidation of its table, or of a type, function or collation that it uses. Its
//! parsed file is cached apart, by the version of its row in the store, so an ANALYZE does not cause it to be reread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use super::bound::{BoundJoins, BoundModel, JoinMembership};
use super::file::{JoinFile, ParsedFile};
use super::layout::Layout;
use crate::pg::access::{FoundRow, RowKey, RowVersion, StoreTable, type_locks};
use crate::pg::backend::{Invalidation, fallible, session};
use crate::pg::base::BackendLocal;
use crate::pg::{Oid, catalog};
use crate::settings;
use crate::store::persist::binding::Binding;
use crate::store::persist::tables::field;
use crate::store::persist::{mapped_copies, tables};

/// What is cached for each relation that a query has read, including those that have no model.
#[derive(Clone, Default)]
pub struct Entry {
    pub stored: Option<StoredModel>,
    pub partition_parent: Option<Oid>,
}

/// A table's row in the store, loaded.
#[derive(Clone)]
pub enum StoredModel {
    Bound(Arc<BoundModel>),
    Unusable {
        file: Arc<ParsedFile>,
        reason: Arc<str>,
    },
}

/// A child's layout, and the ancestor's model for which it was made.
struct ChildLayout {
    model: Weak<BoundModel>,
    layout: Arc<Layout>,
}

#[derive(Default)]
struct Cache {
    /// The OID of `monom_internal.models`.
    store: Option<Oid>,
    /// Whether the last lookup of the store found none.
    lacks_store: bool,
    entries: FxHashMap<Oid, Entry>,
    layouts: FxHashMap<Oid, ChildLayout>,
    files: FxHashMap<RowVersion, Arc<ParsedFile>>,
    /// Counts the uses of models, to find the least recently used file.
    clock: u64,
    /// Counts invalidations, so that [`load`] can tell whether one arrived while it read.
    invalidations: u64,
    statistics_changes: u64,
}

static CACHE: BackendLocal<Cache> = BackendLocal::new();

/// Returns a relation's entry, loading it if need be. Rather than wait for a lock on the store, it finds no model.
pub fn entry(relation: Oid) -> Entry {
    try_entry(relation).unwrap_or_default()
}

/// Returns the relation's own model, if it has one that could be bound.
pub fn bound_model(relation: Oid) -> Option<Arc<BoundModel>> {
    entry(relation).stored?.bound().cloned()
}

/// Returns a number that changes whenever the relation gets another model, its own or that of a table that it is a
/// partition of. It is zero if there is none, and `None` if the store cannot be read just now.
pub fn model_version(relation: Oid) -> Option<u32> {
    let entry = try_entry(relation)?;
    match entry.stored {
        Some(stored) => Some(stored.file().value_hash),
        None => entry.partition_parent.map_or(Some(0), model_version),
    }
}

fn try_entry(relation: Oid) -> Option<Entry> {
    let cached = CACHE.with(|cache| {
        let entry = cache.entries.get(&relation)?.clone();
        if let Some(StoredModel::Bound(model)) = &entry.stored {
            cache.clock += 1;
            for file in model.files() {
                file.last_used.store(cache.clock, Relaxed);
            }
        }
        Some(entry)
    });
    let keep = |cache: &mut Cache, entry: &Entry| _ = cache.entries.insert(relation, entry.clone());
    cached.or_else(|| load(|| read_entry(relation), keep))
}

/// Returns where the model's columns are in `relation`, which is the model's table or a partition or child of it.
pub fn layout(model: &Arc<BoundModel>, relation: Oid) -> Option<Arc<Layout>> {
    if relation == model.relation {
        return Some(model.layout.clone());
    }
    let cached = CACHE.with(|cache| {
        let child = cache.layouts.get(&relation)?;
        (child.model.as_ptr() == Arc::as_ptr(model)).then(|| child.layout.clone())
    });
    let keep = |cache: &mut Cache, layout: &Arc<Layout>| {
        let (model, layout) = (Arc::downgrade(model), layout.clone());
        let child = ChildLayout { model, layout };
        cache.layouts.insert(relation, child);
    };
    cached.or_else(|| load(|| model.layout.of_child(relation).map(Arc::new), keep))
}

/// Returns the model's joins, which are read at the first call.
pub fn joins(model: &BoundModel) -> Option<&BoundJoins> {
    let JoinMembership { set, position } = model.join_membership.as_ref()?;
    if model.joins.get().is_none() {
        let read = || Some(model.bind_joins(read_joins(set, model.relation)?, *position));
        let _ = model.joins.set(load(read, |_, _| ())?);
    }
    model.joins.get()?.as_ref()
}

/// Returns the file of a join set that `relation` is in, whether or not the relation's model can use it.
pub fn join_file(set: &str, relation: Oid) -> Option<JoinFile> {
    JoinFile::new(load(|| read_joins(set, relation), |_, _| ())?)
}

/// Returns a number that changes whenever any table is analysed.
pub fn statistics_generation() -> u64 {
    CACHE.with(|cache| cache.statistics_changes)
}

/// The invalidation callback: drops the entries and layouts that the change may have made wrong.
pub fn invalidate(invalidation: Invalidation) {
    CACHE.with(|cache| {
        match invalidation {
            Invalidation::Statistics => return cache.statistics_changes += 1,
            Invalidation::Relation(relation) if Some(relation) != cache.store => {
                cache.entries.remove(&relation);
                cache.layouts.remove(&relation);
            }
            Invalidation::Relation(_) | Invalidation::Everything => {
                (cache.entries, cache.layouts) = Default::default()
            }
            Invalidation::Row { .. } => {}
        }
        cache.invalidations += 1;
        cache.entries.retain(|_, entry| match &entry.stored {
            Some(StoredModel::Bound(model)) => !model.outdated_by.contains(&invalidation),
            _ => true,
        });
    });
}

/// Runs `read`, and caches its result with `keep` unless an invalidation arrived meanwhile. An error in `read` returns
/// `None`, since a table that the query has not locked may change while its catalog rows are read.
fn load<T>(read: impl FnOnce() -> Option<T>, keep: impl FnOnce(&mut Cache, &T)) -> Option<T> {
    let invalidations = CACHE.with(|cache| cache.invalidations);
    let loaded = fallible::try_load(read)??;
    CACHE.with(|cache| (cache.invalidations == invalidations).then(|| keep(cache, &loaded)));
    Some(loaded)
}

/// Reads a relation's entry from the catalogs and the store. Returns `None` if the store or a needed type is locked.
fn read_entry(relation: Oid) -> Option<Entry> {
    let mut entry = Entry {
        stored: None,
        partition_parent: catalog::partition_parent(relation),
    };
    if session::is_standby() {
        mapped_copies::clean_up_if_due();
    }
    // CREATE EXTENSION plans a scan of the store to build its index, which cannot be read until then.
    if let Some(store) = find_store().filter(|&store| store != relation)
        && let Some(found) =
            StoreTable::open(store)?.find(RowKey::Oid(relation), |row| bind(relation, row))
    {
        entry.stored = Some(found?);
    }
    Some(entry)
}

/// Looks up `monom_internal.models`. A standby runs no code of ours when the extension is dropped, so a backend that
/// first finds the store missing removes the mapped copies.
fn find_store() -> Option<Oid> {
    let store = tables::find("models");
    let was_known_absent = CACHE.with(|cache| {
        cache.store = store;
        std::mem::replace(&mut cache.lacks_store, store.is_none())
    });
    if store.is_none() && !was_known_absent {
        mapped_copies::remove_all();
    }
    store
}

fn read_joins(set: &str, relation: Oid) -> Option<Arc<ParsedFile>> {
    let key = RowKey::Text(set);
    StoreTable::open(tables::find("join_sets")?)?.find(key, |row| parsed_file(row, key, relation))
}

/// Binds the model in a row of the store to its table. Returns `None` if a type that the model reads is locked.
fn bind(relation: Oid, row: &FoundRow) -> Option<StoredModel> {
    let file = parsed_file(row, RowKey::Oid(relation), relation);
    let membership = || {
        Some(JoinMembership {
            set: row.text(field::JOIN_SET)?,
            position: row.text(field::JOIN_POSITION)?.parse().ok()?,
        })
    };
    let binding = file.table().and_then(|_| match row.text(field::UNUSABLE) {
        Some(reason) => Err(reason),
        None => Binding::from_json(&row.text(field::BINDING).unwrap_or_default()),
    });
    let _locks = type_locks::take(binding.iter().flat_map(|binding| binding.types(relation)))?;
    let bind = |binding| BoundModel::new(relation, file.clone(), binding, membership());
    Some(match binding.and_then(bind).map_err(Arc::from) {
        Ok(model) => StoredModel::Bound(Arc::new(model)),
        Err(reason) => StoredModel::Unusable { file, reason },
    })
}

/// Returns a row's file from the cache, or parses it and evicts others to stay within `monom.cache_size`.
fn parsed_file(row: &FoundRow, key: RowKey<'_>, relation: Oid) -> Arc<ParsedFile> {
    let version = row.version();
    if let Some(file) = CACHE.with(|cache| cache.files.get(&version).cloned()) {
        return file;
    }
    let file = Arc::new(ParsedFile::read(row, key, relation));
    let budget = settings::cache_bytes().saturating_sub(file.bytes);
    CACHE.with(|cache| {
        cache.shrink_to(budget);
        file.last_used.store(cache.clock, Relaxed);
        cache.files.insert(version, file.clone());
    });
    file
}

impl Cache {
    /// Evicts the least recently used files, and the entries that hold them, until the rest fit in `bytes`.
    fn shrink_to(&mut self, bytes: usize) {
        // A file that nothing is bound to may be an old version. A damaged file stays, so that it is warned of once.
        self.files
            .retain(|_, file| Arc::strong_count(file) > 1 || file.contents.is_err());
        loop {
            let intact = || self.files.iter().filter(|(_, file)| file.contents.is_ok());
            let is_over = intact().map(|(_, file)| file.bytes).sum::<usize>() > bytes;
            let oldest = intact().min_by_key(|(_, file)| file.last_used.load(Relaxed));
            let Some((&version, oldest)) = oldest.filter(|_| is_over) else {
                return;
            };
            let is_oldest = |file: &Arc<ParsedFile>| Arc::ptr_eq(file, oldest);
            self.entries.retain(|_, entry| match &entry.stored {
                Some(StoredModel::Bound(model)) => !model.files().any(is_oldest),
                Some(StoredModel::Unusable { file, .. }) => !is_oldest(file),
                None => true,
            });
            self.files.remove(&version);
        }
    }
}

impl StoredModel {
    pub fn file(&self) -> &Arc<ParsedFile> {
        match self {
            Self::Bound(model) => &model.file,
            Self::Unusable { file, .. } => file,
        }
    }

    pub fn bound(&self) -> Option<&Arc<BoundModel>> {
        match self {
            Self::Bound(model) => Some(model),
            Self::Unusable { .. } => None,
        }
    }
}
