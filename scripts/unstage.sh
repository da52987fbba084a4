#!/usr/bin/env bash
# Usage: unstage.sh DIRECTORY
# Stops the servers of a directory that stage.sh filled, and removes it.
source "$(dirname "$0")/common.sh"

[[ $# -eq 1 && -L $1/bin && -d $1/root && -d $1/cluster ]] || fail "\"${1:-}\" is not a staged PostgreSQL"
stage=$(realpath "$1")

while IFS= read -r pid_file; do
    # A killed server leaves its postmaster.pid behind, so pg_ctl may fail.
    as_server_user "$stage/bin/pg_ctl" stop --silent --mode=immediate --pgdata="$(dirname "$pid_file")" || true
done < <(find "$stage/cluster" -maxdepth 3 -name postmaster.pid)
rm -rf "$stage"
