//! Tests that a model file is read back as it was written, or rejected with the right reason.

use monom_models::Invalid;
use monom_models::file::{self, FileError, ModelFile};
use monom_models::limits;
use monom_models::network::Architecture::{Classic, Monotone};
use rand::Rng;
use serde_json::{Value, json};

use crate::support::clause::Clause;
use crate::support::damage::{Parts, valid_files};
use crate::support::schema::{Join, Schema};
use crate::support::soundness::read_and_estimate;
use crate::support::{pick, seeds};

fn rejection(bytes: &[u8]) -> FileError {
    ModelFile::from_bytes(bytes)
        .map(drop)
        .expect_err("the file was accepted")
}

fn invalid(cause: &str) -> FileError {
    FileError::Invalid(Invalid(cause.to_owned()))
}

/// Reads a file and estimates with it, and panics if that takes much more memory than the file's size.
fn read_within_memory_limit(bytes: &[u8]) -> Result<(), FileError> {
    let mut result = Ok(());
    let peak = allocation_counter::measure(|| result = read_and_estimate(bytes)).bytes_max;
    assert!(
        peak < (1 << 20) + 8 * bytes.len() as u64,
        "{peak} bytes for a file of {}",
        bytes.len()
    );
    result
}

#[test]
fn a_round_trip_keeps_every_byte_and_estimate() {
    for (seed, mut random) in seeds(0..40) {
        let mut schema = Schema::random(pick(&[Monotone, Classic], &mut random), 0.2, &mut random);
        let join = Join::of_all(&schema, &mut random);
        let queries: Vec<_> = schema
            .tables
            .iter()
            .map(|table| table.query(&Clause::conjuncts(table, 2, &mut random)))
            .collect();
        let facts = |schema: &Schema| {
            let tables = schema.file.tables.iter().zip(&queries);
            let tables = tables.map(|(model, query)| {
                (
                    model.description.clone(),
                    model.dictionaries().to_vec(),
                    model.estimate(query),
                )
            });
            (
                tables.collect::<Vec<_>>(),
                schema.estimator(&join, &queries).estimate(&join.tree),
            )
        };
        let (before, bytes) = (facts(&schema), schema.file.to_bytes());
        // At an odd address, as a value from the server may be.
        schema.file = ModelFile::from_bytes(&[&[0], &bytes[..]].concat()[1..]).unwrap();
        assert_eq!(facts(&schema), before, "seed {seed}");
        assert!(schema.file.to_bytes() == bytes, "seed {seed}");
        assert!(safetensors::SafeTensors::deserialize(&bytes).is_ok());
    }
}

#[test]
fn a_file_cut_anywhere_is_truncated() {
    let bytes = &valid_files()[1];
    for length in 0..bytes.len() {
        // The first eight bytes are a length, which tells nothing of the format.
        let cause = if length <= 8 {
            FileError::NotAModel
        } else {
            FileError::Truncated
        };
        assert_eq!(rejection(&bytes[..length]), cause, "at {length}");
    }
}

#[test]
fn any_changed_bit_is_noticed() {
    let bytes = &valid_files()[1];
    let data = 8 + u64::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
    for offset in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[offset] ^= 1 << (offset % 8);
        let cause = rejection(&changed);
        assert!(
            offset < data || cause == FileError::Altered,
            "at {offset}: {cause}"
        );
    }
    assert_eq!(rejection(&[bytes, &b"\n"[..]].concat()), FileError::Altered);
}

#[test]
fn other_versions_sizes_and_formats_give_their_cause() {
    let with_version = |version: u32| {
        let bytes = &valid_files()[1];
        let key = br#""monom":""#;
        let offset = bytes
            .windows(key.len())
            .position(|window| window == key)
            .unwrap()
            + key.len();
        let rest = &bytes[offset + file::VERSION.to_string().len()..];
        let mut bytes = [&bytes[..offset], version.to_string().as_bytes(), rest].concat();
        file::seal(&mut bytes);
        bytes
    };
    assert!(ModelFile::from_bytes(&with_version(file::VERSION)).is_ok());
    for version in [file::VERSION + 1, 1000, u32::MAX] {
        assert_eq!(rejection(&with_version(version)), FileError::Newer(version));
    }
    assert_eq!(rejection(&with_version(0)), FileError::NotAModel);
    assert_eq!(
        rejection(&vec![0; limits::FILE_BYTES + 1]),
        FileError::Oversized(limits::FILE_BYTES + 1)
    );
    assert_eq!(rejection(b"\x02\0\0\0\0\0\0\0{}"), FileError::NotAModel);
    assert_eq!(
        rejection(b"SELECT monom_export('flights');\n"),
        FileError::NotAModel
    );
}

#[test]
fn invalid_content_is_named() {
    let bytes = &valid_files()[0];
    for (path, value, cause) in [
        (
            "/tables/0/hidden",
            json!(u64::MAX),
            "the number of hidden units is out of range",
        ),
        (
            "/tables/0/hidden",
            json!(3),
            "the weights do not fit the network",
        ),
        (
            "/tables/0/sample_rows",
            json!(1u64 << 40),
            "the sample has a wrong shape",
        ),
        (
            "/tables/0/sample_rows",
            json!(0),
            "the sample's size is out of range",
        ),
        (
            "/tables/0/description/columns/0/name",
            json!("a\0"),
            "a name holds a zero byte",
        ),
        (
            "/tables/1/description/table/name",
            json!("t0"),
            "it holds one table twice",
        ),
        (
            "/joins/groups",
            json!(u64::MAX),
            "the tensor joins.group.2.values is missing",
        ),
        (
            "/joins/schema/tables/0/fingerprint",
            json!(0),
            "its joins do not fit its tables",
        ),
        (
            "/joins/schema/edges/0/keys/1",
            json!(1),
            "a join links keys that do not match",
        ),
    ] {
        let mut parts = Parts::of(bytes).unwrap();
        *parts.manifest.pointer_mut(path).unwrap() = value;
        assert_eq!(rejection(&parts.sealed()), invalid(cause), "{path}");
    }
    let mut parts = Parts::of(bytes).unwrap();
    parts.tensor("table.0.weights.output.last").data[..4].copy_from_slice(&f32::NAN.to_le_bytes());
    assert_eq!(
        rejection(&parts.sealed()),
        invalid("a weight is out of range")
    );
}

#[test]
fn a_header_of_countless_small_items_is_refused_before_it_is_parsed() {
    let refusal = Err(invalid("its header has too many items"));
    for (item, count) in [(json!([[0]]), 1 << 20), (json!({"": 0}), 1 << 19)] {
        let mut parts = Parts::of(&valid_files()[1]).unwrap();
        parts.manifest["tables"][0]["description"]["training"] = Value::Array(vec![item; count]);
        assert_eq!(read_within_memory_limit(&parts.sealed()), refusal);
    }
    let mut parts = Parts::of(&valid_files()[1]).unwrap();
    parts.tensor("table.0.blocks").entry["shape"] = json!(vec![1; 7 << 20]);
    let bytes = parts.sealed();
    assert_eq!(read_within_memory_limit(&bytes), refusal);
    assert!(read_within_memory_limit(&bytes[..bytes.len() - 1]).is_err());
}

#[test]
fn punctuation_inside_strings_is_not_counted_as_items() {
    let mut parts = Parts::of(&valid_files()[1]).unwrap();
    parts.manifest["tables"][0]["description"]["training"] = json!(["\\", "\"{[,".repeat(1 << 19)]);
    assert!(ModelFile::from_bytes(&parts.sealed()).is_ok());
}

#[test]
fn resealed_changes_to_manifest_and_tensors_do_no_harm() {
    let (files, mut accepted) = (valid_files(), 0);
    for (_, mut random) in seeds(0..8_000) {
        let mut parts = Parts::of(&files[pick(&[0, 0, 0, 1, 2, 3], &mut random)]).unwrap();
        (0..pick(&[1, 1, 2, 4], &mut random)).for_each(|_| parts.damage(&mut random));
        accepted += usize::from(read_within_memory_limit(&parts.sealed()).is_ok());
    }
    assert!(
        (1_000..7_000).contains(&accepted),
        "{accepted} files were accepted"
    );
}

#[test]
fn resealed_changes_to_any_byte_do_no_harm() {
    let (files, mut accepted) = (valid_files(), 0);
    for (_, mut random) in seeds(0..8_000) {
        let mut bytes = pick(&files[..3], &mut random);
        for _ in 0..pick(&[1, 1, 3], &mut random) {
            let offset = random.random_range(0..bytes.len());
            bytes[offset] = if bytes[offset].is_ascii_digit() {
                random.random_range(b'0'..=b'9')
            } else {
                random.random()
            };
        }
        file::seal(&mut bytes);
        accepted += usize::from(read_within_memory_limit(&bytes).is_ok());
    }
    assert!(
        (1_000..7_000).contains(&accepted),
        "{accepted} files were accepted"
    );
}
