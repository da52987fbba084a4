#!/usr/bin/env bash
# Usage: instrument.sh RUSTC ARGUMENT...
# Compiles one of our own crates for the fuzzer: with coverage counters, and with overflow a panic.
exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares} \
    -Coverflow-checks -Cdebug-assertions
