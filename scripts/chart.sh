#!/usr/bin/env bash
# Usage: chart.sh draw|check
# Draws docs/results.svg from the accuracy table in docs/benchmarks.md, or checks that the file is up to date.
source "$(dirname "$0")/common.sh"

cd "$checkout"
chart=docs/results.svg

svg() {
    LC_ALL=C awk -F ' *[|] *' '
    # A cell is "median / p95 / p99 / maximum".
    function p99(cell, figures) {
        if (split(cell, figures, " / ") != 4) is_unreadable = 1
        return figures[3]
    }
    function length_of(q_error) {
        gsub(",", "", q_error)
        return int(DECADE * log(q_error) / log(10) + 0.5)
    }
    function box(x, y, width, height, colour) {
        printf "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", x, y, width, height, colour
    }
    function text(x, y, words, attributes) {
        printf "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y, attributes, words
    }
    function bar(y, q_error, colour) {
        box(LEFT, y, length_of(q_error), 14, colour)
        text(LEFT + length_of(q_error) + 5, y + 12, q_error)
    }

    BEGIN { LEFT = 120; TOP = 48; DECADE = 175; PITCH = 42; GREY = "#9aa0a6"; BLUE = "#1a66c2" }
    /^#/ { is_in_section = ($0 == "## Accuracy on public data") }
    is_in_section && $5 ~ /^[0-9]/ {
        sub(/,.*/, "", $2)
        name[++count] = $2
        postgres[count] = p99($5)
        monom[count] = p99($6)
    }
    END {
        if (!count || is_unreadable) exit 1
        bottom = TOP + count * PITCH
        printf "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 700 %d\" width=\"700\"", bottom + 30
        print " font-family=\"sans-serif\" font-size=\"13\" fill=\"#222\">"
        box(0, 0, 700, bottom + 30, "#fff")
        text(12, 24, "How far off row estimates are, at the 99th percentile", " font-size=\"15\" font-weight=\"bold\"")
        box(480, 13, 12, 12, GREY); text(497, 24, "PostgreSQL 15")
        box(605, 13, 12, 12, BLUE); text(622, 24, "monom")
        ticks = split("exact|10 times|100 times|1,000 times", tick, "|")
        for (i = 1; i <= ticks; i++) {
            x = LEFT + (i - 1) * DECADE
            box(x, TOP - 6, 1, count * PITCH + 6, "#ddd")
            text(x, bottom + 18, tick[i], " text-anchor=\"middle\" fill=\"#555\"")
        }
        for (i = 1; i <= count; i++) {
            y = TOP + (i - 1) * PITCH
            text(LEFT - 10, y + 20, name[i], " text-anchor=\"end\"")
            bar(y, postgres[i], GREY)
            bar(y + 16, monom[i], BLUE)
        }
        print "</svg>"
    }' docs/benchmarks.md
}

drawing=$(svg) || fail "cannot read the table under \"Accuracy on public data\" in docs/benchmarks.md"
case ${1:-} in
draw) echo "$drawing" >"$chart" ;;
check) [[ $drawing == "$(<"$chart")" ]] || fail "$chart disagrees with docs/benchmarks.md" "Run \"scripts/chart.sh draw\"." ;;
*) fail "unknown action \"${1:-}\"" "Choose draw or check." ;;
esac
