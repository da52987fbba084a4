#!/usr/bin/env bash
# Usage: fuzz.sh [model | workload]...
# Runs libFuzzer on each reader for FUZZ_SECONDS, on one core. docs/contributing.md says more.
source "$(dirname "$0")/common.sh"

seconds=${FUZZ_SECONDS:-120}
[[ $seconds =~ ^[1-9][0-9]*$ ]] || fail "FUZZ_SECONDS is \"$seconds\"" "Give a whole number above zero."
# The longest input: room for the largest sound file to grow.
declare -A bytes=([model]=32768 [workload]=2048)
[[ $# -gt 0 ]] || set -- model workload
for reader; do
    [[ -v bytes[$reader] ]] || fail "unknown reader \"$reader\"" "Choose model or workload."
done

# Cargo keeps what a wrapper builds apart, and the whole workspace resolves to the usual features.
# So the dependencies are those of the usual build, which is left as it was.
RUSTC_WORKSPACE_WRAPPER=$checkout/scripts/instrument.sh \
    "$checkout/scripts/cargo.sh" build --workspace --bin fuzz-model --bin fuzz-workload

for reader; do
    directory=$target_dir/fuzz/$reader
    mkdir -p "$directory/corpus"
    echo "Fuzzing the $reader reader for $seconds seconds"
    if ! "$target_dir/release/fuzz-$reader" "$directory/corpus" -artifact_prefix="$directory/" \
        -max_total_time="$seconds" -max_len="${bytes[$reader]}" -len_control=0 -timeout=10 -rss_limit_mb=1024 \
        2>"$directory/log"; then
        grep -v '^#[0-9]' "$directory/log" | tail -n 30 >&2
        fail "the $reader reader failed" "To see it again, run $target_dir/release/fuzz-$reader on the file named above."
    fi
    grep '^#[0-9]*.DONE\|^Done' "$directory/log"
done
