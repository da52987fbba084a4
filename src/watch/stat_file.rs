//! The file that keeps the watched shapes from a clean shutdown until the next start.
//!
//! It is a line with the format's version and the CRC-32 of the rest, and then JSON.

use std::fs::File;
use std::io::{Read, Write};
use std::{fs, io};

use monom_pipeline::error::{Cause, Error};

use super::statements;
use super::statements::{BUCKETS, Bucket, SHAPES, WatchedStatement};
use crate::pg::backend::{Resident, SharedArray};
use crate::pg::base::report;

const PATH: &str = "pg_stat/monom.stat";
const DRAFT: &str = "pg_stat/monom.stat.tmp";
const FORMAT: &str = "monom 1";
/// Far more than a full table takes.
const MOST_BYTES: u64 = 128 << 20;

impl Resident for Bucket {
    const COUNT: usize = BUCKETS;

    fn array() -> &'static SharedArray<Self> {
        &SHAPES
    }

    /// Removes the file, so that a crash or a base backup brings back nothing outdated.
    fn server_started() {
        match read() {
            Ok(watched) => watched.iter().for_each(statements::restore),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return,
            Err(error) => warn("dropped the damaged file", &error),
        }
        let _ = fs::remove_file(PATH);
    }

    fn server_stopping() {
        if let Err(error) = write(&statements::copies(|_| true)) {
            let _ = fs::remove_file(DRAFT);
            warn("could not write the file", &error);
        }
    }
}

fn heading(json: &[u8]) -> String {
    format!("{FORMAT} {:08x}\n", crc32fast::hash(json))
}

fn read() -> io::Result<Vec<WatchedStatement>> {
    let mut bytes = Vec::new();
    File::open(PATH)?.take(MOST_BYTES).read_to_end(&mut bytes)?;
    let (_, json) = bytes
        .split_at_checked(heading(&[]).len())
        .filter(|&(first_line, json)| first_line == heading(json).as_bytes())
        .ok_or_else(|| io::Error::other("its version or its checksum is wrong"))?;
    serde_json::from_slice(json).map_err(io::Error::other)
}

fn write(watched: &[WatchedStatement]) -> io::Result<()> {
    let json = serde_json::to_vec(watched)?;
    let mut file = File::create(DRAFT)?;
    file.write_all(heading(&json).as_bytes())?;
    file.write_all(&json)?;
    file.sync_all()?;
    fs::rename(DRAFT, PATH)
}

fn warn(what: &str, error: &io::Error) {
    report::warning(
        &Error::new(Cause::Internal, format!("monom {what} \"{PATH}\": {error}"))
            .detail("What was known of the watched statements is lost. Models are not affected."),
    );
}
