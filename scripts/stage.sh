#!/usr/bin/env bash
# Usage: stage.sh DIRECTORY
# Fills an empty directory with a private PostgreSQL that has monom installed:
#   bin/      PostgreSQL's programs and monom-trainer
#   cluster/  private to the server's user, with a new data directory in cluster/data
# Files are copied, not linked, since the server's user may be unable to read the originals.
source "$(dirname "$0")/common.sh"

[[ $# -eq 1 && -d $1 && -z $(ls -A "$1") ]] || fail "stage.sh takes one argument, an empty directory"
pg_major >/dev/null
forget_connection_settings
umask 022
stage=$(realpath "$1")
bindir=$("$PG_CONFIG" --bindir)
[[ -x $bindir/postgres ]] || fail "there is no server in $bindir" "Run \"make dependencies\"."

# PostgreSQL finds its files relative to its programs, so the copy repeats the original paths.
mirror() {
    [[ ! -e $stage/root$1 ]] || return 0
    mkdir -p "$stage/root$(dirname "$1")"
    cp -RH "$1" "$stage/root$1"
}

finds_its_copy() {
    [[ $("$stage/bin/pg_config" --sharedir) == "$stage"/* ]]
}

# conda-forge's programs use absolute paths that were written into them at installation, each followed by zero padding.
# This rewrites those paths to point into the copy.
rewrite_paths() {
    PREFIX=$(dirname "$bindir") ROOT=$stage/root perl -0777 -pi -e '
        my $padding = length $ENV{ROOT};
        s{(\Q$ENV{PREFIX}\E/(?:bin|lib|share)[^\0 ]*\0)\0{$padding}}{$ENV{ROOT}$1}g' "$stage"/bin/*
}

for program in postgres initdb psql pgbench vacuumdb \
    pg_{basebackup,config,controldata,ctl,dump,dumpall,isready,resetwal,restore,upgrade}; do
    mirror "$bindir/$program"
done
mirror "$("$PG_CONFIG" --pkglibdir)"
mirror "$("$PG_CONFIG" --sharedir)"
# Relocatable builds also find their libraries, such as libpq, relative to their programs.
for library in $(ldd "$bindir/psql" "$bindir/postgres" | awk '$3 ~ /\/\.\.\// { print $3 }'); do
    mirror "$(realpath -s "$library")"
done
ln -s "root$bindir" "$stage/bin"
finds_its_copy || rewrite_paths
finds_its_copy || fail "the programs in $bindir do not work from a copy in $stage" "Set TMPDIR to a shorter path."
DESTDIR=$stage/root TRAINER_DIR=$bindir "$checkout/scripts/install.sh" >/dev/null

mkdir -m 700 "$stage/cluster"
if [[ $EUID -eq 0 ]]; then
    chmod -R a+rX "$stage/root"
    chmod 711 "$stage"
    chown nobody: "$stage/cluster"
    as_server_user test -w "$stage/cluster" ||
        fail "the user \"nobody\" cannot reach $stage" "Set TMPDIR to a directory that everyone may enter."
fi

as_server_user "$stage/bin/initdb" --pgdata="$stage/cluster/data" --username=postgres --auth=trust \
    --encoding=UTF8 --no-locale --no-sync --wal-segsize=4 >/dev/null
cat >>"$stage/cluster/data/postgresql.conf" <<'SETTINGS'
listen_addresses = ''
port = 5432
fsync = off
timezone = 'UTC'
SETTINGS
