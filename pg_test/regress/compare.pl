#!/usr/bin/env perl
# Usage: compare.pl STOCK_RESULTS MONOM_RESULTS ALLOWED
# Compares the output of each statement in two runs of the regression suite. Plans, and the order of rows
# and messages, may differ. Prints every other difference that ALLOWED does not list, and fails if there is one.
use strict;
use warnings;
use File::Basename;

my ($stock, $ours, $allowed_file) = @ARGV;

# What monom says of a column that a model loses, and of a publication that includes its tables.
my $documented_message = join '|', map { "^$_" } (
    'NOTICE:  monom no longer uses ',
    'HINT:  CALL monom_refresh\(\) trains it again',
    'WARNING:  publication "\w+" includes the tables in which monom stores',
    'DETAIL:  Storing a model halts',
    'HINT:  Publish FOR TABLES IN SCHEMA instead',
);

sub lines {
    open my $file, '<', $_[0] or die "cannot read $_[0]: $!\n";
    chomp(my @lines = <$file>);
    return @lines;
}

# psql echoes each line of the script, so whatever lies between two of those is output.
sub statements {
    my ($script, $results) = @_;
    my @script = grep { /\S/ } lines($script);
    my @statements = ({ text => '', output => [] });
    my $next = 0;
    for my $line (lines($results)) {
        # The data of COPY FROM stdin is not echoed.
        if ($next < @script && $line ne $script[$next] && $statements[-1]{text} =~ /\bfrom\s+stdin\b[^\n]*\n$/i) {
            my ($end) = grep { $script[$_] =~ /^\\\./ } $next .. $#script;
            $next = $end + 1 if defined $end && $end < $#script && $line eq $script[$end + 1];
        }
        if ($next < @script && $line eq $script[$next]) {
            push @statements, { text => '', output => [] } if $statements[-1]{text} =~ /(;\s*(--.*)?|^\\.*)\n\z/m;
            $statements[-1]{text} .= "$line\n" unless $line =~ /^\s*--/;
            $next++;
        } else {
            push @{ $statements[-1]{output} }, $line;
        }
    }
    # Where psql has not echoed a line, all later output is compared as one, with nothing excused.
    $statements[-1]{text} = '(the rest of the test)' if $next < @script;
    return @statements;
}

sub outcome {
    my ($statement) = @_;
    my @output = @{ $statement->{output} };
    @output = grep { !/$documented_message/ } @output;
    @output = grep { /^(ERROR|FATAL|WARNING):/ } @output if $statement->{text} =~ /explain/i;
    return join "\n", sort map { s/ +/ /gr } grep { !/^[-+]*$/ } @output;
}

my @allowed = map { [ split ' ', $_, 2 ] } grep { /^[^#]/ } lines($allowed_file);
my ($compared, $excused, $failed) = (0, 0, 0);
for my $results (sort glob "$stock/results/*.out") {
    my $test = basename($results, '.out');
    my @expected = statements("$stock/sql/$test.sql", $results);
    my @found = statements("$ours/sql/$test.sql", "$ours/results/$test.out");
    for my $at (0 .. (@expected > @found ? $#expected : $#found)) {
        my ($expected, $found) = map { $_->[$at] // { text => '', output => ['(not reached)'] } } \@expected, \@found;
        $compared++;
        next if outcome($expected) eq outcome($found);
        my $text = $expected->{text} =~ s/\s+/ /gr;
        if (grep { $_->[0] eq $test && index($text, $_->[1]) >= 0 } @allowed) {
            $excused++;
            next;
        }
        $failed++;
        print "$test: $text\n", map({ "  stock | $_\n" } @{ $expected->{output} }), map({ "  monom | $_\n" } @{ $found->{output} });
    }
}
print "of $compared statements, $failed differ from stock, and $excused more as $allowed_file allows\n";
exit($failed > 0 || $compared == 0);
