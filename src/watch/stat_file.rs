//! `monom.stat`, the file that keeps the watched statements from a clean shutdown until the next start.
//!
//! Its first line has the format's version and the CRC-32 of the rest, which is JSON.

use std::fs::File;
use std::io::{Read, Write};
use std::{fs, io};

use monom_pipeline::error::{Cause, Error};

use super::statements;
use super::statements::{BUCKETS, Bucket, TABLE, WatchedStatement};
use crate::pg::backend::{SharedArray, SharedItem};
use crate::pg::base::report;

const PATH: &str = "pg_stat/monom.stat";
const TEMPORARY_PATH: &str = "pg_stat/monom.stat.tmp";
const FORMAT: &str = "monom 1";
/// A limit on reading a damaged file, far above the size of a full table.
const MAX_BYTES: u64 = 128 << 20;

impl SharedItem for Bucket {
    const COUNT: usize = BUCKETS;

    fn array() -> &'static SharedArray<Self> {
        &TABLE
    }

    /// Loads the file and removes it, so that a crash or a base backup brings back nothing outdated.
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
            let _ = fs::remove_file(TEMPORARY_PATH);
            warn("could not write the file", &error);
        }
    }
}

fn header(json: &[u8]) -> String {
    format!("{FORMAT} {:08x}\n", crc32fast::hash(json))
}

fn read() -> io::Result<Vec<WatchedStatement>> {
    let mut bytes = Vec::new();
    File::open(PATH)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    let (_, json) = bytes
        .split_at_checked(header(&[]).len())
        .filter(|&(first_line, json)| first_line == header(json).as_bytes())
        .ok_or_else(|| io::Error::other("its version or its checksum is wrong"))?;
    serde_json::from_slice(json).map_err(io::Error::other)
}

fn write(watched: &[WatchedStatement]) -> io::Result<()> {
    let json = serde_json::to_vec(watched)?;
    let mut file = File::create(TEMPORARY_PATH)?;
    file.write_all(header(&json).as_bytes())?;
    file.write_all(&json)?;
    file.sync_all()?;
    fs::rename(TEMPORARY_PATH, PATH)
}

fn warn(what: &str, error: &io::Error) {
    report::warning(
        &Error::new(Cause::Internal, format!("monom {what} \"{PATH}\": {error}"))
            .detail("What was known of the watched statements is lost. Models are not affected."),
    );
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::watch::corrections::Ban;
    use crate::watch::guard::GuardState;

    /// A statement as version 0.2.0 wrote it, with every field in use.
    const RECORD: &str = r#"{
        "key": {"query_id": 18000000000000000000, "tables": 7, "database": 5, "roles": [10, 16400]},
        "record": {
            "calls": 9,
            "tallies": [
                {"calls": 4, "total_ms": 40.5, "counts": 3, "counts_at_worst": 2,
                 "worst": {"q_error": 1000.0, "is_overrun": true, "blamed": [16384, 0, 0, 0]}},
                {"calls": 3, "total_ms": 300.0, "counts": 0, "counts_at_worst": 0, "worst": null},
                {"calls": 2, "total_ms": 8.0, "counts": 0, "counts_at_worst": 0, "worst": null}],
            "last_estimator": "Learned",
            "guard": {
                "samples": [
                    [{"ms": 10.5, "plan": 1, "constants": 2, "rows": 100.0, "is_cut_short": true},
                     null, null, null, null, null, null, null],
                    [null, null, null, null, null, null, null, null],
                    [null, null, null, null, null, null, null, null]],
                "comparisons": [{"ms": 100.0, "expected_ms": 10.5, "loss_ms": 89.5, "strikes": 1},
                                null, null, null, null, null, null, null],
                "standing": {"Returned": {"ms": 100.0, "expected_ms": 10.5, "has_timeout": true}}},
            "factors": {
                "in_use": [{"place": 11, "factor": 8.0}, null, null, null],
                "last_errors": [{"place": 12, "factor": 0.125}, null, null, null],
                "revisions": 1,
                "ban": {"Slower": {"ms": 50.0, "expected_ms": 5.0, "has_timeout": false}}},
            "trainings": [{"relation": 16384, "model": 77}, null, null, null, null, null, null, null, null, null, null,
                          null, null, null, null, null, null, null, null, null, null, null, null, null],
            "epoch": 2,
            "has_been_slow": true,
            "alert_runs": 64},
        "text": "SELECT a FROM t WHERE b = $1",
        "outline": "{\"t\":[{\"r\":16384,\"c\":[2]}],\"e\":[],\"s\":false}",
        "worth": 348.5}"#;

    /// Loads JSON as a `T`, and checks that writing it again loses and renames nothing.
    fn load_whole<T: serde::Serialize + serde::de::DeserializeOwned>(json: &str) -> T {
        let loaded: T = serde_json::from_str(json).unwrap();
        let written = serde_json::to_value(&loaded).unwrap();
        assert_eq!(written, serde_json::from_str::<Value>(json).unwrap());
        loaded
    }

    #[test]
    fn a_file_of_version_0_2_0_loads_whole() {
        assert_eq!(header(b"[]"), "monom 1 0d4cbb29\n");
        let watched: WatchedStatement = load_whole(RECORD);
        assert!(watched.history.guard.state.is_reverted());
        assert_eq!(watched.summary().unwrap().tables[0].columns, [2]);

        let evidence = r#"{"ms": 2.0, "expected_ms": 1.0, "has_timeout": false}"#;
        for state in ["Reinstated", "ReturnedForGood"] {
            load_whole::<GuardState>(&format!(r#"{{"{state}": {evidence}}}"#));
        }
        load_whole::<GuardState>(r#""Trusted""#);
        load_whole::<Ban>(r#""Erratic""#);
        for estimator in ["Postgres", "Corrected"] {
            load_whole::<WatchedStatement>(&RECORD.replace("Learned", estimator));
        }
    }
}
