//! Fuzzes the readers of queries, pairs, predictions and joins.

#![no_main]

#[path = "../../trainer/pipeline/tests/support/any_workload.rs"]
mod any_workload;

use any_workload::{SOUND_FILES, read_and_write_back};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

fuzz_target!(|bytes: &[u8]| {
    read_and_write_back(bytes);
});

// Now and then a sound file, so that no corpus need be kept.
fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    match SOUND_FILES
        .get(seed as usize % 1000)
        .filter(|file| file.len() <= most)
    {
        Some(file) => {
            data[..file.len()].copy_from_slice(file.as_bytes());
            file.len()
        }
        None => fuzzer_mutate(data, size, most),
    }
});
