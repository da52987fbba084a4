//! Copies of the stored model files, which every connection maps instead of reading its own.
//!
//! They lie among PostgreSQL's temporary files, which a restart removes and a backup leaves out. A copy
//! starts with the identity of the value that it was made from, and is replaced but never changed. If
//! any of this fails, as on a full disk, a connection keeps the model in its own memory.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::tables;
use crate::pg::process_wide::ProcessWide;
use crate::pg::store_row::{Key, StoreTable, ValueId};
use crate::pg::{Oid, catalog, mapping, session};

const DIRECTORY: &str = "base/pgsql_tmp/pgsql_tmp_monom";
/// The file itself starts at a cache line.
const LEAD: usize = 64;
/// A connection that copies many models looks for needless copies only this often.
const CLEANING_INTERVAL: Duration = Duration::from_secs(10);

static LAST_CLEANED: ProcessWide<Option<Instant>> = ProcessWide::new();

/// The copy of the file that has this key in the store, if it was made from this value.
pub(super) fn open(key: Key<'_>, value: ValueId) -> Option<Bytes> {
    let copy = mapping::of(&File::open(path(key)).ok()?)?;
    (copy.len() > LEAD && copy.starts_with(&value)).then(|| copy.slice(LEAD..))
}

/// Makes a copy of a file that was found sound, and opens it.
pub(super) fn add(key: Key<'_>, value: ValueId, bytes: &[u8]) -> Option<Bytes> {
    let path = path(key);
    let draft = Path::new(DIRECTORY).join(format!("draft_{}", std::process::id()));
    let write = || {
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        let mut file = File::create_new(&draft)?;
        file.write_all(&[&value[..], &[0; LEAD]].concat()[..LEAD])?;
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
    let is_due = LAST_CLEANED.with(|last| {
        let is_due = last.is_none_or(|last| last.elapsed() >= CLEANING_INTERVAL);
        is_due.then(|| *last = Some(Instant::now())).is_some()
    });
    // Nothing else would on a standby. Joins get a new key whenever they change.
    if is_due || matches!(key, Key::Text(_)) {
        remove_needless_joins();
        remove_needless_models();
    }
    copy
}

/// Removes the copies of a model that has left the store, and of any joins that went with it.
pub fn remove(relation: Oid) {
    let _ = fs::remove_file(path(Key::Oid(relation)));
    remove_needless_joins();
}

pub fn remove_needless_joins() {
    remove_where(&of_database("join_sets"), |name| {
        let (pairs, _) = name.as_bytes().as_chunks::<2>();
        let byte = |pair: &[u8; 2]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let id = String::from_utf8(pairs.iter().map(byte).collect::<Option<_>>()?).ok()?;
        is_gone("join_sets", Key::Text(&id))
    });
}

fn remove_needless_models() {
    let oid = |name: &str| name.parse().ok().map(Oid::from_u32);
    remove_where(&of_database("models"), |name| {
        is_gone("models", Key::Oid(oid(name)?))
    });
    remove_where(Path::new(DIRECTORY), |name| {
        Some(!catalog::database_exists(oid(name)?))
    });
}

/// `None` if the store cannot be read just now.
fn is_gone(table: &str, key: Key<'_>) -> Option<bool> {
    Some(
        StoreTable::open(tables::find(table)?)?
            .find(key, |_| ())
            .is_none(),
    )
}

fn remove_where(directory: &Path, is_needless: impl Fn(&str) -> Option<bool>) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_name().to_str().and_then(&is_needless) == Some(true) {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}

fn of_database(table: &str) -> PathBuf {
    let database = session::database().to_u32();
    [DIRECTORY, &database.to_string(), table].iter().collect()
}

/// A dump may give a set of joins any text as its key, so that is written in hex.
fn path(key: Key<'_>) -> PathBuf {
    match key {
        Key::Oid(relation) => of_database("models").join(relation.to_u32().to_string()),
        Key::Text(id) => {
            let hex: String = id.bytes().map(|byte| format!("{byte:02x}")).collect();
            of_database("join_sets").join(hex)
        }
    }
}
