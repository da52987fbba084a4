#!/usr/bin/env bash
# Packs the built extension and trainer into target/dist: a tarball and, where there is dpkg, a .deb.
source "$(dirname "$0")/common.sh"

major=$(pg_major)
version=$(sed -nE 's/^version = "(.+)"$/\1/p' "$checkout/Cargo.toml")
dist=$(realpath -m "$target_dir/dist")
name=monom-$version-pg$major-linux-$(uname -m)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
files=$work/$name
umask 022

gather() {
    DESTDIR=$work/installed TRAINER_DIR=/trainer "$checkout/scripts/install.sh" >/dev/null
    mkdir -p "$files/doc" "$dist"
    mv "$work/installed/trainer" "$files/bin"
    mv "$work/installed$("$PG_CONFIG" --pkglibdir)" "$files/lib"
    mv "$work/installed$("$PG_CONFIG" --sharedir)/extension" "$files/extension"
    strip --strip-unneeded "$files/bin/monom-trainer" "$files/lib/monom.so"
    (cd "$checkout" && shopt -s nullglob && cp -R LICENSE ./*.md docs "$files/doc")
    chmod -R u=rwX,go=rX "$files"
}

pack_tarball() {
    tar --create --gzip --owner=0 --group=0 --sort=name --file="$dist/$name.tar.gz" --directory="$work" "$name"
    echo "$dist/$name.tar.gz"
}

# Prints the Debian packages of the shared libraries that the given binaries link to.
library_packages() {
    # dpkg-shlibdeps insists on this file, and its warnings are about symbols that the server provides.
    mkdir "$work/debian"
    touch "$work/debian/control"
    (cd "$work" && dpkg-shlibdeps --warnings=0 -O "$@") |
        sed 's/^shlibs:Depends=//'
}

pack_deb() {
    local package=postgresql-$major-monom root=$work/deb home=/usr/lib/postgresql/$major architecture libraries
    architecture=$(dpkg --print-architecture)
    mkdir -p "$root"{/DEBIAN,"$home","/usr/share/postgresql/$major",/usr/share/doc}
    cp -R "$files"/{bin,lib} "$root$home"
    cp -R "$files/extension" "$root/usr/share/postgresql/$major"
    cp -R "$files/doc" "$root/usr/share/doc/$package"
    mv "$root/usr/share/doc/$package"/{LICENSE,copyright}
    libraries=$(library_packages "$root$home"/{bin,lib}/*)

    cat >"$root/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: $architecture
Maintainer: the monom authors
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: postgresql-$major, $libraries
Section: database
Priority: optional
Description: learned, monotone row estimates for the PostgreSQL planner
 The monom extension for PostgreSQL $major, and the monom-trainer command.
CONTROL
    # An alternative lets the packages for several major versions share /usr/bin/monom-trainer.
    cat >"$root/DEBIAN/postinst" <<SCRIPT
#!/bin/sh
set -e
update-alternatives --install /usr/bin/monom-trainer monom-trainer $home/bin/monom-trainer $major
SCRIPT
    cat >"$root/DEBIAN/prerm" <<SCRIPT
#!/bin/sh
set -e
[ "\$1" = upgrade ] || update-alternatives --remove monom-trainer $home/bin/monom-trainer
SCRIPT
    chmod 755 "$root/DEBIAN"/{postinst,prerm}

    local deb=$dist/${package}_${version}_$architecture.deb
    dpkg-deb --root-owner-group --build "$root" "$deb" >/dev/null
    echo "$deb"
}

gather
pack_tarball
if has dpkg-deb; then
    "$checkout/scripts/dependencies.sh" package
    pack_deb
else
    echo "There is no dpkg-deb here, so no .deb was built."
fi
