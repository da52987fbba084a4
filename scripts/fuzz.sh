#!/usr/bin/env bash
# Usage: fuzz.sh [model | workload]...
# Runs libFuzzer on each file reader for FUZZ_SECONDS, on one core. See docs/contributing.md.
source "$(dirname "$0")/common.sh"

seconds=${FUZZ_SECONDS:-120}
[[ $seconds =~ ^[1-9][0-9]*$ ]] || fail "FUZZ_SECONDS is \"$seconds\"" "Give a whole number above zero."
# Each reader's maximum input length, which lets the fuzzer grow the largest valid file.
declare -A max_bytes=([model]=32768 [workload]=2048)
[[ $# -gt 0 ]] || set -- model workload
for reader; do
    [[ -v max_bytes[$reader] ]] || fail "unknown reader \"$reader\"" "Choose model or workload."
done

# Cargo stores a wrapper's artifacts separately, and --workspace resolves to the usual features. So this reuses the
# usual build's dependencies, and does not invalidate that build.
RUSTC_WORKSPACE_WRAPPER=$checkout/scripts/instrument.sh \
    "$checkout/scripts/cargo.sh" build --workspace --bin fuzz-model --bin fuzz-workload

for reader; do
    directory=$target_dir/fuzz/$reader
    mkdir -p "$directory/corpus"
    echo "Fuzzing the $reader reader for $seconds seconds"
    if ! "$target_dir/release/fuzz-$reader" "$directory/corpus" -artifact_prefix="$directory/" \
        -max_total_time="$seconds" -max_len="${max_bytes[$reader]}" -len_control=0 -timeout=10 -rss_limit_mb=1024 \
        2>"$directory/log"; then
        grep -v '^#[0-9]' "$directory/log" | tail -n 30 >&2
        fail "the $reader reader failed" "To see it again, run $target_dir/release/fuzz-$reader on the file named above."
    fi
    grep '^#[0-9]*.DONE\|^Done' "$directory/log"
done
