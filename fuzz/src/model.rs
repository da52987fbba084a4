//! Fuzzes the model reader behind its checksum, and the estimates of whatever it accepts.

#![no_main]

#[path = "../../models/tests/models/support/mod.rs"]
mod support;

use std::sync::LazyLock;

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use monom_models::file;
use rand::Rng;
use support::damage::{Parts, sound_files};
use support::soundness::read_and_estimate;

static SOUND_FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(sound_files);

fuzz_target!(|bytes: &[u8]| {
    let mut sealed = bytes.to_vec();
    file::seal(&mut sealed);
    if read_and_estimate(&sealed).is_err() {
        // The reader also looks into a file whose checksum fails, to say why.
        let _ = read_and_estimate(bytes);
    }
});

// Changing bytes at random seldom keeps offsets and shapes in step, so half the changes are to parts.
fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    let random = &mut support::seeded(seed.into());
    let changed = match Parts::of(&data[..size]) {
        _ if random.random() => return fuzzer_mutate(data, size, most),
        Some(mut parts) => {
            parts.damage(random);
            parts.sealed()
        }
        None => support::pick(&SOUND_FILES, random),
    };
    let size = changed.len().min(most);
    data[..size].copy_from_slice(&changed[..size]);
    size
});
