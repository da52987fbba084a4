#!/usr/bin/env bash
# Runs PostgreSQL's regression suite twice on a server built with assertions: without monom, and with monom preloaded
# and each table trained as it is filled. Fails if a result or an error differs, or a process crashes.
source "$(dirname "$0")/common.sh"

postgres=$("$checkout/scripts/build-cassert-postgres.sh")
export PG_CONFIG=$postgres/install/bin/pg_config
source "$checkout/scripts/scratch.sh"
forget_connection_settings
cd "$checkout/pg_test/regress"
kept=$target_dir/regress
suite=$scratch/cluster/suite
export PGHOST=$scratch/cluster PGUSER=postgres

# Usage: run_suite NAME LIBRARIES COMMAND_AFTER_LOADING
# Both runs use the same directory, since its path appears in the results. The server also reads and writes there.
run_suite() {
    local script
    scratch_psql --command="ALTER SYSTEM SET shared_preload_libraries = $2"
    as_server_user "$scratch/bin/pg_ctl" restart --silent --pgdata="$scratch/cluster/data" --log="$scratch/cluster/log"
    cp -R "$postgres/source/src/test/regress" "$suite"
    cp train.sql "$suite"
    for script in "$suite"/sql/*.sql; do
        perl add-training.pl <"$script" >"$script.new"
        mv "$script.new" "$script"
    done
    [[ $EUID -ne 0 ]] || chown -R nobody: "$suite"
    # pg_regress always reports failures, since the expected files lack the added training lines.
    as_server_user env --chdir="$suite" AFTER_LOADING="$3" ./pg_regress --bindir="$scratch/bin" --dlpath="$suite" \
        --inputdir="$suite" --schedule=parallel_schedule --max-connections=1 >"$kept/$1.log" 2>&1 || true
    mkdir "$kept/$1"
    cp -R "$suite/sql" "$suite/results" "$kept/$1"
    rm -r "$suite"
}

# Usage: in_regression PSQL_ARGUMENT...
in_regression() {
    scratch_psql --dbname=regression --tuples-only --no-align "$@"
}

rm -rf "$kept"
mkdir -p "$kept"
# With this setting, query IDs are computed for watching but EXPLAIN does not print them.
scratch_psql --command='ALTER SYSTEM SET compute_query_id = regress'
scratch_psql --command='ALTER SYSTEM SET max_prepared_transactions = 10'
run_suite stock DEFAULT true
run_suite monom monom \
    "$scratch/bin/psql --no-psqlrc --quiet --dbname=regression --file=train.sql"
cp "$scratch/cluster/log" "$kept/server.log"

! grep -A 20 'TRAP:\|was terminated by signal' "$kept/server.log" >&2 || fail "a server process crashed" "See $kept."
! grep 'monom left an estimate\|internal error in monom\|reference leak' "$kept/server.log" >&2 ||
    fail "monom failed" "See $kept."
in_regression --command="SELECT name || ': ' || failure FROM monom.trainings WHERE failure IS NOT NULL" >"$kept/refused"
! grep --invert-match --fixed-strings --file=<(grep '^[^#]' allowed-refusals.txt) "$kept/refused" >&2 ||
    fail "tables could not be trained" "See $kept."
trained=$(in_regression --command="SELECT count(*) FROM monom.trainings WHERE code = '00000'")
[[ $trained -gt 0 ]] || fail "no table was trained"
echo "PostgreSQL's regression suite ran with $trained tables trained"
perl compare.pl "$kept/stock" "$kept/monom" allowed-differences.txt || fail "the suite's results differ" "See $kept."
