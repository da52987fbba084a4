#!/usr/bin/env bash
# Copies the built extension and trainer into the installation that PG_CONFIG names, below DESTDIR.
source "$(dirname "$0")/common.sh"

for built in libmonom.so monom-trainer; do
    [[ -f $target_dir/release/$built ]] || fail "$target_dir/release/$built is not built" "Run \"make\" first."
done

trainer_dir=$("$PG_CONFIG" --bindir)
# Distributions keep these directories off PATH.
case $trainer_dir in /usr/lib/postgresql/* | /usr/pgsql-*) trainer_dir=/usr/local/bin ;; esac
trainer_dir=${DESTDIR:-}${TRAINER_DIR:-$trainer_dir}
library_dir=${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)
extension_dir=${DESTDIR:-}$("$PG_CONFIG" --sharedir)/extension

umask 022
for dir in "$library_dir" "$extension_dir" "$trainer_dir"; do
    { mkdir -p "$dir" && [[ -w $dir ]]; } || fail "cannot write to $dir" "Run \"make\", then \"sudo make install\"."
done

# install replaces a file rather than rewriting it, so running backends keep the library they mapped.
install -v -m 755 "$target_dir/release/libmonom.so" "$library_dir/monom.so"
install -v -m 755 "$target_dir/release/monom-trainer" "$trainer_dir"
for file in "$checkout"/*.control "$checkout"/sql/monom--*.sql; do
    install -v -m 644 "$file" "$extension_dir"
done
