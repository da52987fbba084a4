//! Runs the workload fuzzer's checks on seeded random splices of valid files.

#[path = "support/any_workload.rs"]
mod any_workload;

use any_workload::{VALID_FILES, read_and_write_back};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

#[test]
fn spliced_files_are_read_or_refused_with_their_name() {
    let (mut random, mut usable) = (ChaCha8Rng::seed_from_u64(1), 0);
    for _ in 0..30_000 {
        let [base, other] =
            [(); 2].map(|()| VALID_FILES[random.random_range(0..VALID_FILES.len())].as_bytes());
        let mut bytes = base.to_vec();
        for _ in 0..random.random_range(1..=3) {
            let [replaced, inserted] = [bytes.len(), other.len()].map(|length| {
                let start = random.random_range(0..=length);
                start..length.min(start + random.random_range(0..8))
            });
            bytes.splice(replaced, other[inserted].iter().copied());
        }
        usable += read_and_write_back(&bytes);
    }
    assert!(usable > 1_000, "only {usable} queries were usable");
}
