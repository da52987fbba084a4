#!/usr/bin/env bash
# Usage: cargo.sh COMMAND [ARGUMENT]...
# Runs a cargo command for the PostgreSQL that PG_CONFIG names. Every command gets the same profile,
# packages and features, so that none rebuilds what another has built.
source "$(dirname "$0")/common.sh"

major=$(pg_major)
features=(--features "${FEATURES:-}")
# pg15 is the default feature. Not naming it lets this build share its artifacts with plain cargo commands.
[[ $major == 15 ]] || features+=(--no-default-features --features "monom/pg$major")
# The tests run in another directory, so the path must be absolute.
[[ $PG_CONFIG != */* ]] || PG_CONFIG=$(realpath -s "$PG_CONFIG")
export PG_CONFIG PGRX_PG_CONFIG_PATH=$PG_CONFIG

cd "$checkout"
exec cargo "$1" --profile release --locked "${features[@]}" "${@:2}"
