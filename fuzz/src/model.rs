//! Fuzzes the model reader behind its checksum, and the estimates of whatever it accepts.

#![no_main]

#[path = "../../models/tests/models/support/mod.rs"]
mod support;

use std::sync::LazyLock;

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use monom_models::file;
use rand::Rng;
use support::damage::{Parts, valid_files};
use support::soundness::read_and_estimate;

static VALID_FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(valid_files);

fuzz_target!(|bytes: &[u8]| {
    let mut sealed = bytes.to_vec();
    file::seal(&mut sealed);
    if read_and_estimate(&sealed).is_err() {
        // The reader also looks into a file whose checksum fails, to say why.
        let _ = read_and_estimate(bytes);
    }
});

// Random byte changes seldom keep offsets and shapes consistent, so half the mutations change a parsed part.
fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let random = &mut support::seeded(seed.into());
    let changed = match Parts::of(&data[..size]) {
        _ if random.random() => return fuzzer_mutate(data, size, max_size),
        Some(mut parts) => {
            parts.damage(random);
            parts.sealed()
        }
        None => support::pick(&VALID_FILES, random),
    };
    let size = changed.len().min(max_size);
    data[..size].copy_from_slice(&changed[..size]);
    size
});
