#!/usr/bin/env bash
# Usage: dependencies.sh [build | test | bench | package | python | lint | soak]...
# Installs the packages that the named jobs need with apt. On a system without apt, lists the missing ones.
source "$(dirname "$0")/common.sh"

missing=()

# Usage: need PACKAGE TEST...
need() {
    "${@:2}" >/dev/null 2>&1 || missing+=("$1")
}

has_libclang() {
    [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang*.so*' || compgen -G '/usr/lib*/libclang.so*'
}

need_postgres() {
    local major
    if [[ $PG_CONFIG == pg_config ]] && ! pg_config --version >/dev/null 2>&1; then
        missing+=(default-postgres)
        return
    fi
    major=$(pg_major)
    need "postgresql-$major" test -x "$("$PG_CONFIG" --bindir)/postgres"
    need "postgresql-server-dev-$major" test -f "$("$PG_CONFIG" --includedir-server)/postgres.h"
}

as_root() {
    if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

apt_install() {
    local major
    if [[ $EUID -ne 0 ]] && ! has sudo; then
        fail "packages are missing and there is no sudo" \
            "As root, run: apt-get install ${missing[*]/default-postgres/postgresql postgresql-server-dev-all}"
    fi
    echo "Some packages are missing; getting them with apt-get."
    # Carry on if a source is unreachable, since the others may have the packages.
    as_root apt-get update -qq || true
    if [[ " ${missing[*]} " == *" default-postgres "* ]]; then
        major=$(apt-cache depends postgresql | sed -nE 's/.*Depends: postgresql-([0-9]+)$/\1/p')
        [[ $major =~ ^1[5-8]$ ]] || fail "apt offers PostgreSQL ${major:-in no version}, and monom needs 15 to 18" \
            "Install one of those with its server headers, and set PG_CONFIG to its pg_config."
        read -ra missing <<<"${missing[*]/default-postgres/postgresql-$major postgresql-server-dev-$major}"
    fi
    echo "Installing: ${missing[*]}"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

for job in "${@:-build}"; do
    case $job in
    build)
        has cargo || fail "cargo is not on PATH" "Install Rust 1.95 or later."
        # pgrx formats its generated bindings, and fails without the formatter.
        rustfmt --version >/dev/null 2>&1 || rustup component add rustfmt
        need make has make
        need gcc has cc
        need g++ has c++
        need pkg-config has pkg-config
        need libpq-dev pkg-config --exists libpq
        need libclang-dev has_libclang
        need_postgres
        ;;
    test)
        need openssl has openssl
        # Debian installs pgbouncer in /usr/sbin, which is not on an ordinary user's PATH.
        PATH=$PATH:/usr/sbin need pgbouncer has pgbouncer
        ;;
    bench) need python3-psycopg /usr/bin/python3 -c 'import psycopg' ;;
    package) need dpkg-dev has dpkg-shlibdeps ;;
    python) need python3-pip python3 -m pip --version ;;
    soak)
        need sqlsmith has sqlsmith
        # For building PostgreSQL's source package.
        need bzip2 has bzip2
        need bison has bison
        need flex has flex
        need perl perl -MFindBin -e 1
        ;;
    lint)
        need shellcheck has shellcheck
        cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
        ;;
    *) fail "unknown job \"$job\"" "Choose from build, test, bench, package, python, lint and soak." ;;
    esac
done

[[ ${#missing[@]} -gt 0 ]] || exit 0
has apt-get || fail "missing, by their Debian names: ${missing[*]/default-postgres/postgresql postgresql-server-dev}" \
    "docs/install.md lists the packages for other systems."
apt_install
