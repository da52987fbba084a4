#!/usr/bin/env bash
# Usage: released.sh check|record
# Users' databases depend on the released SQL scripts and model files, so "check" fails if one has changed.
# "record" adds the ones that are not listed yet, and never replaces a checksum.
source "$(dirname "$0")/common.sh"

cd "$checkout"
list=.ci/released.sha256

check() {
    if [[ -s $list ]] && ! sha256sum --check --strict --quiet "$list"; then
        fail "a released file has changed or is gone" "Restore it, and add an upgrade script or a new model file instead."
    fi
    echo "$(wc -l <"$list") released files are unchanged."
}

record() {
    local file
    shopt -s nullglob
    for file in sql/monom--*.sql models/pretrained/*; do
        [[ -f $file && $file != *.md ]] || continue
        grep -qxF "$(sha256sum "$file")" "$list" || sha256sum "$file" | tee -a "$list"
    done
}

case ${1:-} in
check) check ;;
record)
    check
    record
    ;;
*) fail "unknown action \"${1:-}\"" "Choose check or record." ;;
esac
