#!/usr/bin/env bash
# Builds Debian's source package of the PostgreSQL version that PG_CONFIG names, with --enable-cassert, unless it is
# already built. Prints the build's directory, in which install/ is the server and source/ has the regression suite.
# Needs no root, and does not change the system's apt sources.
source "$(dirname "$0")/common.sh"

major=$(pg_major)
package=postgresql-$major
prefix=$tools_dir/postgres-$major-cassert

private_apt() {
    "$1" -o Dir::Etc::SourceList="$prefix/apt/sources.list" -o Dir::Etc::SourceParts=/dev/null \
        -o Dir::State::Lists="$prefix/apt/lists" -o Dir::Cache="$prefix/apt" -o APT::Sandbox::User="$(id -un)" "${@:2}"
}

download() {
    local version
    has apt-get || fail "cannot fetch Debian's source package without apt" "Run this on Debian."
    mkdir -p "$prefix/apt/lists/partial"
    # shellcheck disable=SC2016 # apt expands these.
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) main' 'Origin: Debian' 'Identifier: Packages' |
        sort --unique >"$prefix/apt/sources.list"
    private_apt apt-get update -qq
    # A mirror may list a version before it has its files.
    for version in $(private_apt apt-cache showsrc "$package" | sed -n 's/^Version: //p' | sort --version-sort --reverse); do
        (cd "$prefix/apt" && private_apt apt-get source --download-only -qq "$package=$version") && return
    done
    fail "apt offers no source package $package" "Set PG_CONFIG to the PostgreSQL version that your Debian ships."
}

build() {
    mkdir "$prefix/source"
    tar --extract --strip-components=1 --directory="$prefix/source" --file="$(echo "$prefix"/apt/*.orig.tar.*)"
    cd "$prefix/source"
    ./configure --prefix="$prefix/install" --enable-cassert --without-readline --without-zlib --without-icu CFLAGS=-O1
    MAKELEVEL=0 make --jobs="$(nproc)" install-world-bin
    MAKELEVEL=0 make --directory=src/test/regress all
}

if [[ ! -f $prefix/.complete ]]; then
    echo "Building PostgreSQL $major with assertions in $prefix" >&2
    rm -rf "$prefix"
    download >&2
    (build) >"$prefix/build.log" 2>&1 &
    wait $! || fail "PostgreSQL did not build" "See $prefix/build.log."
    touch "$prefix/.complete"
fi
echo "$prefix"
