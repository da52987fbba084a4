#!/usr/bin/env bash
# Usage: cargo.sh COMMAND [ARGUMENT]...
# Runs a cargo command for the PostgreSQL that PG_CONFIG names. Every command gets the same profile,
# packages and features, so that none rebuilds what another has built.
source "$(dirname "$0")/common.sh"

major=$(pg_major)
features=(--features "${FEATURES:-}")
# 15 is the default, and saying nothing shares the build with plain cargo commands.
[[ $major == 15 ]] || features+=(--no-default-features --features "monom/pg$major")
# The tests run elsewhere, where a relative path would mean something else.
[[ $PG_CONFIG != */* ]] || PG_CONFIG=$(realpath -s "$PG_CONFIG")
export PG_CONFIG PGRX_PG_CONFIG_PATH=$PG_CONFIG

cd "$checkout"
exec cargo "$1" --profile release --locked "${features[@]}" "${@:2}"
