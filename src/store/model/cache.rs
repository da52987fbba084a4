//! Each backend's cache of models.
//!
//! A bound model is dropped at any change to its table, or to a type, function or collation that it
//! uses. Its parsed file is kept by the version of its row, so an ANALYZE does not have it read again.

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

/// What is known of any relation that a query has read.
#[derive(Clone, Default)]
pub struct Entry {
    pub stored: Option<StoredModel>,
    pub partition_parent: Option<Oid>,
}

#[derive(Clone)]
pub enum StoredModel {
    Bound(Arc<BoundModel>),
    Unusable {
        file: Arc<ParsedFile>,
        reason: Arc<str>,
    },
}

/// How a child's columns match those of an ancestor's model.
struct ChildLayout {
    model: Weak<BoundModel>,
    layout: Arc<Layout>,
}

#[derive(Default)]
struct Cache {
    /// `monom_internal.models`.
    store: Option<Oid>,
    /// Whether the last look for it found none.
    lacks_store: bool,
    entries: FxHashMap<Oid, Entry>,
    layouts: FxHashMap<Oid, ChildLayout>,
    files: FxHashMap<RowVersion, Arc<ParsedFile>>,
    /// Ticks at each use of a model.
    clock: u64,
    invalidations: u64,
    statistics_changes: u64,
}

static CACHE: BackendLocal<Cache> = BackendLocal::new();

/// Never waits for a lock on the store, and finds no model instead.
pub fn entry(relation: Oid) -> Entry {
    find_entry(relation).unwrap_or_default()
}

/// Changes whenever the relation gets another model, and is zero if it has none. `None` if the store
/// cannot be read just now.
pub fn identity(relation: Oid) -> Option<u32> {
    find_entry(relation).map(|entry| entry.stored.map_or(0, |stored| stored.file().identity))
}

fn find_entry(relation: Oid) -> Option<Entry> {
    let known = CACHE.with(|cache| {
        let entry = cache.entries.get(&relation)?.clone();
        if let Some(StoredModel::Bound(model)) = &entry.stored {
            cache.clock += 1;
            model
                .files()
                .for_each(|file| file.last_used.store(cache.clock, Relaxed));
        }
        Some(entry)
    });
    let keep = |cache: &mut Cache, entry: &Entry| _ = cache.entries.insert(relation, entry.clone());
    known.or_else(|| load(|| read_entry(relation), keep))
}

/// How the model's columns appear in `relation`, which is its table or one beneath it.
pub fn layout(model: &Arc<BoundModel>, relation: Oid) -> Option<Arc<Layout>> {
    if relation == model.relation {
        return Some(model.layout.clone());
    }
    let known = CACHE.with(|cache| {
        let child = cache.layouts.get(&relation)?;
        (child.model.as_ptr() == Arc::as_ptr(model)).then(|| child.layout.clone())
    });
    let keep = |cache: &mut Cache, layout: &Arc<Layout>| {
        cache.layouts.insert(
            relation,
            ChildLayout {
                model: Arc::downgrade(model),
                layout: layout.clone(),
            },
        );
    };
    known.or_else(|| load(|| model.layout.of_child(relation).map(Arc::new), keep))
}

/// The model's joins, which are read at the first call.
pub fn joins(model: &BoundModel) -> Option<&BoundJoins> {
    let JoinMembership { set, position } = model.join_membership.as_ref()?;
    if model.joins.get().is_none() {
        let read = || Some(model.bind_joins(read_joins(set, model.relation)?, *position));
        let _ = model.joins.set(load(read, |_, _| ())?);
    }
    model.joins.get()?.as_ref()
}

/// A set of joins that `relation` is in, whether or not its model can use them.
pub fn join_file(set: &str, relation: Oid) -> Option<JoinFile> {
    JoinFile::new(load(|| read_joins(set, relation), |_, _| ())?)
}

/// Changes whenever any table is analysed.
pub fn statistics_generation() -> u64 {
    CACHE.with(|cache| cache.statistics_changes)
}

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

/// Reads the catalogs, which may fail, since a table that the query has not locked may change
/// meanwhile. What was read is kept only if nothing has changed.
fn load<T>(read: impl FnOnce() -> Option<T>, keep: impl FnOnce(&mut Cache, &T)) -> Option<T> {
    let invalidations = CACHE.with(|cache| cache.invalidations);
    let loaded = fallible::try_load(read)??;
    CACHE.with(|cache| (cache.invalidations == invalidations).then(|| keep(cache, &loaded)));
    Some(loaded)
}

/// `None` if the store is locked, or a type that the model reads.
fn read_entry(relation: Oid) -> Option<Entry> {
    let mut entry = Entry {
        stored: None,
        partition_parent: catalog::partition_parent(relation),
    };
    if session::is_standby() {
        mapped_copies::tidy_if_due();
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

/// A standby runs no code of ours as the extension is dropped, so the first to miss the store tidies up.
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
    let sets = StoreTable::open(tables::find("join_sets")?)?;
    sets.find(RowKey::Text(set), |row| {
        parsed(row, RowKey::Text(set), relation)
    })
}

fn bind(relation: Oid, row: &FoundRow) -> Option<StoredModel> {
    let file = parsed(row, RowKey::Oid(relation), relation);
    let join_place = || {
        Some(JoinMembership {
            set: row.text(field::JOIN_SET)?,
            position: row.text(field::JOIN_POSITION)?.parse().ok()?,
        })
    };
    let binding = file.table().and_then(|_| {
        row.text(field::UNUSABLE).map_or(Ok(()), Err)?;
        Binding::from_json(&row.text(field::BINDING).unwrap_or_default())
    });
    let _locks = type_locks::take(binding.iter().flat_map(|binding| binding.types(relation)))?;
    Some(
        match binding
            .and_then(|binding| BoundModel::new(relation, file.clone(), binding, join_place()))
        {
            Ok(model) => StoredModel::Bound(Arc::new(model)),
            Err(reason) => StoredModel::Unusable {
                file,
                reason: reason.into(),
            },
        },
    )
}

fn parsed(row: &FoundRow, key: RowKey<'_>, relation: Oid) -> Arc<ParsedFile> {
    let version = row.version();
    CACHE
        .with(|cache| cache.files.get(&version).cloned())
        .unwrap_or_else(|| {
            let (file, room) = (
                Arc::new(ParsedFile::read(row, key, relation)),
                settings::cache_bytes(),
            );
            CACHE.with(|cache| {
                cache.shrink_to(room.saturating_sub(file.bytes));
                file.last_used.store(cache.clock, Relaxed);
                cache.files.insert(version, file.clone());
            });
            file
        })
}

impl Cache {
    /// Lets go of the files that were used longest ago.
    fn shrink_to(&mut self, bytes: usize) {
        // Files that nothing is bound to may be old versions. A damaged one stays, so as to warn once.
        self.files
            .retain(|_, file| Arc::strong_count(file) > 1 || file.contents.is_err());
        loop {
            let sound = || self.files.iter().filter(|(_, file)| file.contents.is_ok());
            let is_over = sound().map(|(_, file)| file.bytes).sum::<usize>() > bytes;
            let oldest = sound().min_by_key(|(_, file)| file.last_used.load(Relaxed));
            let Some((&version, oldest)) = oldest.filter(|_| is_over) else {
                return;
            };
            self.entries.retain(|_, entry| match &entry.stored {
                Some(StoredModel::Bound(model)) => {
                    !model.files().any(|file| Arc::ptr_eq(file, oldest))
                }
                Some(StoredModel::Unusable { file, .. }) => !Arc::ptr_eq(file, oldest),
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
