//! Copies of the stored model files on disk, which all backends map instead of each detoasting its own. Beside them
//! lie the page samples that backends share, and the worker's journal.
//!
//! They lie in the database's directory, so that they are dropped with it, under a name that backups skip. A copy
//! starts with the ID of the TOAST value that it was made from, and is replaced but never changed. If any of this
//! fails, as on a full disk, the backend keeps the model in its own memory.

use std::fs;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

use super::tables;
use crate::pg::access::{RowKey, StoreTable, ValueId};
use crate::pg::backend::{fallible, session, transaction};
use crate::pg::base::BackendLocal;
use crate::pg::os::mmap;
use crate::pg::{Oid, catalog};

/// pg_basebackup, pg_rewind and pg_checksums skip any name that starts with "pgsql_tmp".
const DIRECTORY: &str = "pgsql_tmp_monom";
/// The size of a copy's header, which aligns the model file to a cache line.
const HEADER_BYTES: usize = 64;
/// How often backends look for needless copies, and how long writing a draft may take.
const CLEANING_INTERVAL: Duration = Duration::from_secs(10);
/// No page sample is used for longer than this.
pub const MAX_SAMPLE_AGE: Duration = Duration::from_secs(600);

/// The tables whose models a transaction of this backend has replaced or removed.
static CHANGED: BackendLocal<Vec<Oid>> = BackendLocal::new();

/// Maps the copy of the file that has this key in the store, if the copy was made from this TOAST value.
pub fn open(key: RowKey<'_>, value: ValueId) -> Option<Bytes> {
    let copy = mmap::map_file(&File::open(path(key)).ok()?)?;
    (copy.len() > HEADER_BYTES && copy.starts_with(&header(value)))
        .then(|| copy.slice(HEADER_BYTES..))
}

/// Returns the header that a valid copy has. It includes the server's start time: copies are never synced, so one from
/// before a restart may be torn.
fn header(value: ValueId) -> Vec<u8> {
    let mut header = [&value[..], &session::start_time().to_le_bytes()].concat();
    header.resize(HEADER_BYTES, 0);
    header
}

/// Writes a file as a draft, and renames it to `path` if it `is_needed` by then.
fn replace(path: &Path, parts: &[&[u8]], is_needed: impl Fn() -> bool) -> Option<()> {
    let draft = directory("drafts").join(std::process::id().to_string());
    let write = || {
        for file in [path, &draft] {
            fs::create_dir_all(file.parent()?).ok()?;
        }
        let mut file = File::create_new(&draft).ok()?;
        parts
            .iter()
            .try_for_each(|part| file.write_all(part))
            .ok()?;
        is_needed().then(|| fs::rename(&draft, path))?.ok()
    };
    let written = write();
    let _ = fs::remove_file(&draft);
    written
}

/// Maps the page sample that a backend has left for a relation.
pub fn open_sample(relation: Oid) -> Option<Bytes> {
    mmap::map_file(&File::open(sample_path(relation)).ok()?)
}

pub fn add_sample(relation: Oid, parts: &[&[u8]]) -> Option<()> {
    replace(&sample_path(relation), parts, || true)?;
    clean_up_if_due();
    Some(())
}

pub fn read_journal() -> Option<Vec<u8>> {
    fs::read(directory("journal")).ok()
}

pub fn write_journal(bytes: &[u8]) {
    replace(&directory("journal"), &[bytes], || true);
}

fn sample_path(relation: Oid) -> PathBuf {
    directory("samples").join(relation.to_u32().to_string())
}

/// Writes a copy of a file that has passed its checks, and maps it.
pub fn add(key: RowKey<'_>, value: ValueId, bytes: &[u8]) -> Option<Bytes> {
    // Another backend may have been quicker, and may have mapped its copy.
    let is_needed = || open(key, value).is_none();
    replace(&path(key), &[&header(value), bytes], is_needed);
    let copy = open(key, value);
    match key {
        // A join set gets a new key whenever it changes.
        RowKey::Text(_) => remove_needless(),
        RowKey::Oid(_) => clean_up_if_due(),
    }
    copy
}

/// Removes leftover copies, at most once in [`CLEANING_INTERVAL`] by the time on a stamp file. They arise on a standby,
/// which runs no code of ours when a model is dropped, and when a reader races with the commit of a drop.
pub fn clean_up_if_due() {
    let stamp = directory("tidied");
    if is_old(&stamp) != Some(false) && fs::write(&stamp, " ").is_ok() {
        remove_needless();
    }
}

/// Removes the copy of a model that this transaction replaces or drops. That waits for the commit, since
/// other backends still see the old model, and would copy it again.
pub fn remove_at_commit(relation: Oid) {
    CHANGED.with(|changed| changed.push(relation));
    remove_needless_at_commit();
}

/// At commit, removes the copies of any join sets that this transaction drops, or all copies if it drops the extension.
pub fn remove_needless_at_commit() {
    transaction::before_commit(|| {
        for relation in CHANGED.with(std::mem::take) {
            let _ = fs::remove_file(path(RowKey::Oid(relation)));
            // The samples of a table's partitions go too. Any others are soon taken again.
            let _ = fs::remove_dir_all(directory("samples"));
        }
        fallible::try_load(remove_needless);
    });
}

/// Removes every copy, in a database that lacks the extension.
pub fn remove_all() {
    let _ = fs::remove_dir_all(session::database_directory().join(DIRECTORY));
}

/// Removes the copies whose rows are gone from the store, and old drafts.
fn remove_needless() {
    if !tables::are_installed() {
        return remove_all();
    }
    remove_where(&directory("join_sets"), |name| {
        let (pairs, _) = name.as_bytes().as_chunks::<2>();
        let byte = |pair: &[u8; 2]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let id = String::from_utf8(pairs.iter().map(byte).collect::<Option<_>>()?).ok()?;
        is_gone("join_sets", RowKey::Text(&id))
    });
    remove_where(&directory("models"), |name| {
        is_gone("models", RowKey::Oid(Oid::from_u32(name.parse().ok()?)))
    });
    let samples = directory("samples");
    remove_where(&samples, |name| {
        let is_dropped = catalog::class(Oid::from_u32(name.parse().ok()?)).is_none();
        Some(is_dropped || age(&samples.join(name))? > MAX_SAMPLE_AGE)
    });
    // A crash leaves a draft behind. A backend that loses its draft keeps the model in its own memory.
    let drafts = directory("drafts");
    remove_where(&drafts, |name| is_old(&drafts.join(name)));
}

/// Whether a file was last written over [`CLEANING_INTERVAL`] ago, or `None` if it is missing.
fn is_old(file: &Path) -> Option<bool> {
    Some(age(file)? >= CLEANING_INTERVAL)
}

fn age(file: &Path) -> Option<Duration> {
    fs::metadata(file).ok()?.modified().ok()?.elapsed().ok()
}

/// Whether the store lacks a row, or `None` if it cannot be read just now.
fn is_gone(table: &str, key: RowKey<'_>) -> Option<bool> {
    let table = StoreTable::open(tables::find(table)?)?;
    Some(table.find(key, |_| ()).is_none())
}

fn remove_where(directory: &Path, is_needless: impl Fn(&str) -> Option<bool>) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(&is_needless) == Some(true) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn directory(name: &str) -> PathBuf {
    session::database_directory().join(DIRECTORY).join(name)
}

/// Returns the path of a row's copy. A dump may give a join set any text as its key, so that key is written in hex.
fn path(key: RowKey<'_>) -> PathBuf {
    match key {
        RowKey::Oid(relation) => directory("models").join(relation.to_u32().to_string()),
        RowKey::Text(id) => {
            let hex: String = id.bytes().map(|byte| format!("{byte:02x}")).collect();
            directory("join_sets").join(hex)
        }
    }
}
