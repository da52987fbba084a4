//! Fuzzes the readers of queries, pairs, predictions and joins.

#![no_main]

#[path = "../../trainer/pipeline/tests/support/any_workload.rs"]
mod any_workload;

use any_workload::{VALID_FILES, read_and_write_back};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};

fuzz_target!(|bytes: &[u8]| {
    read_and_write_back(bytes);
});

// Occasionally substitute a valid file, so that the fuzzer needs no stored corpus.
fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    match VALID_FILES
        .get(seed as usize % 1000)
        .filter(|file| file.len() <= max_size)
    {
        Some(file) => {
            data[..file.len()].copy_from_slice(file.as_bytes());
            file.len()
        }
        None => fuzzer_mutate(data, size, max_size),
    }
});
