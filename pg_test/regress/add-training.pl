#!/usr/bin/env perl
# Usage: add-training.pl <SCRIPT >SCRIPT
# Makes one of PostgreSQL's regression scripts run $AFTER_LOADING after each series of statements that
# may have filled a table. That command has a connection of its own, so the script's session is untouched.
use strict;
use warnings;

my $loads = qr/^(insert\s+into|copy\s|analyze|vacuum|refresh\s|create\s+(statistics|materialized|table\b.*\bas\b))/i;
my ($is_between_statements, $has_loaded, $in_dollar_quote, $in_copy_data) = (1, 0, 0, 0);

while (my $line = <STDIN>) {
    (my $code = $line) =~ s/\s*--.*//s;
    if ($in_copy_data) {
        $in_copy_data = $line !~ /^\\\./;
    } elsif ($code =~ /\S/) {
        if ($is_between_statements) {
            my $is_loading = $code =~ $loads;
            print "\\! \$AFTER_LOADING\n" if $has_loaded && !$is_loading;
            $has_loaded = $is_loading;
        }
        $in_dollar_quote ^= 1 for $code =~ /\$[a-z_]*\$/gi;
        $is_between_statements = !$in_dollar_quote && $code =~ /;\s*$|^\\/;
        $in_copy_data = $code =~ /\bfrom\s+stdin\b/i;
    }
    print $line;
}
print "\\! \$AFTER_LOADING\n" if $has_loaded && $is_between_statements && !$in_copy_data;
