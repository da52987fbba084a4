//! Copies of the stored model files, which every connection maps instead of reading its own.
//!
//! They lie in the database's directory, so that they go with the database, and under a name that
//! backups leave out. A copy starts with the identity of the value that it was made from, and is replaced
//! but never changed. If any of this fails, as on a full disk, a connection keeps the model in its own memory.

use std::fs;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;

use super::tables;
use crate::pg::Oid;
use crate::pg::access::{RowKey, StoreTable, ValueId};
use crate::pg::backend::{fallible, session, transaction};
use crate::pg::base::BackendLocal;
use crate::pg::os::mmap;

/// pg_basebackup, pg_rewind and pg_checksums pass over any name that starts with "pgsql_tmp".
const DIRECTORY: &str = "pgsql_tmp_monom";
/// The file itself starts at a cache line.
const HEADER_BYTES: usize = 64;
/// How often connections look for needless copies, and how long a draft may take.
const CLEANING_INTERVAL: Duration = Duration::from_secs(10);

/// The tables whose models a transaction of this connection has replaced or removed.
static CHANGED: BackendLocal<Vec<Oid>> = BackendLocal::new();

/// The copy of the file that has this key in the store, if it was made from this value.
pub fn open(key: RowKey<'_>, value: ValueId) -> Option<Bytes> {
    let copy = mmap::map_file(&File::open(path(key)).ok()?)?;
    (copy.len() > HEADER_BYTES && copy.starts_with(&header(value)))
        .then(|| copy.slice(HEADER_BYTES..))
}

/// A copy is never flushed to disk, so one from before the server started may be torn, and does not match.
fn header(value: ValueId) -> Vec<u8> {
    let mut header = [&value[..], &session::start_time().to_le_bytes()].concat();
    header.resize(HEADER_BYTES, 0);
    header
}

/// Makes a copy of a file that was found sound, and opens it.
pub fn add(key: RowKey<'_>, value: ValueId, bytes: &[u8]) -> Option<Bytes> {
    let path = path(key);
    let draft = directory("drafts").join(std::process::id().to_string());
    let write = || {
        for file in [&path, &draft] {
            fs::create_dir_all(file.parent().unwrap_or(file))?;
        }
        let mut file = File::create_new(&draft)?;
        file.write_all(&header(value))?;
        file.write_all(bytes)
    };
    // Another connection may have been quicker, and may have mapped its copy.
    let copy = write().ok().and_then(|()| {
        open(key, value).or_else(|| {
            fs::rename(&draft, &path)
                .ok()
                .and_then(|()| open(key, value))
        })
    });
    let _ = fs::remove_file(&draft);
    match key {
        // A set of joins gets a new key whenever it changes.
        RowKey::Text(_) => remove_needless(),
        RowKey::Oid(_) => tidy_if_due(),
    }
    copy
}

/// Looks for copies that are left over: on a standby, which runs no code of ours as a model is dropped, or
/// from a reader that was quicker than such a commit. A file's time says when a connection last looked.
pub fn tidy_if_due() {
    let stamp = directory("tidied");
    if is_old(&stamp) != Some(false) && fs::write(&stamp, " ").is_ok() {
        remove_needless();
    }
}

/// Removes the copy of a model that this transaction replaces or drops. That waits for the commit, since
/// other connections still see the old model, and would copy it again.
pub fn remove_at_commit(relation: Oid) {
    CHANGED.with(|changed| changed.push(relation));
    remove_needless_at_commit();
}

/// Removes the copies of any sets of joins that this transaction drops, or all if it drops the extension.
pub fn remove_needless_at_commit() {
    transaction::before_commit(|| {
        for relation in CHANGED.with(std::mem::take) {
            let _ = fs::remove_file(path(RowKey::Oid(relation)));
        }
        fallible::try_load(remove_needless);
    });
}

/// Removes every copy, in a database that lacks the extension.
pub fn remove_all() {
    let _ = fs::remove_dir_all(session::database_directory().join(DIRECTORY));
}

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
    // A crash leaves a draft behind. A connection that loses its draft keeps the model in its own memory.
    let drafts = directory("drafts");
    remove_where(&drafts, |name| is_old(&drafts.join(name)));
}

/// `None` if the file is missing.
fn is_old(file: &Path) -> Option<bool> {
    let written = fs::metadata(file).ok()?.modified().ok()?;
    Some(written.elapsed().ok()? >= CLEANING_INTERVAL)
}

/// `None` if the store cannot be read just now.
fn is_gone(table: &str, key: RowKey<'_>) -> Option<bool> {
    Some(
        StoreTable::open(tables::find(table)?)?
            .find(key, |_| ())
            .is_none(),
    )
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

/// A dump may give a set of joins any text as its key, so that is written in hex.
fn path(key: RowKey<'_>) -> PathBuf {
    match key {
        RowKey::Oid(relation) => directory("models").join(relation.to_u32().to_string()),
        RowKey::Text(id) => {
            let hex: String = id.bytes().map(|byte| format!("{byte:02x}")).collect();
            directory("join_sets").join(hex)
        }
    }
}
