//! Random sessions on the tables of `schema.sql`. No statement's rows or error depend on its plan.

use std::fmt;

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

const STATEMENTS_IN_A_SESSION: usize = 4;

const ROLES: &[&str] = &[
    "postgres", "keeper", "keeper", "reader", "reader", "narrow", "tenant", "stranger",
];
const SETTINGS: &[&str] = &[
    "search_path = shadows, pg_catalog, public",
    "constraint_exclusion = on",
    "constraint_exclusion = off",
    "enable_partition_pruning = off",
    "enable_partitionwise_join = on",
    "enable_seqscan = off",
    "plan_cache_mode = force_generic_plan",
];
const TABLES: &[&str] = &[
    "plain",
    "plain",
    "joined",
    "guarded",
    "untrained",
    "keyed",
    "keyed_a",
    "keyed_a_low",
    "keyed_b",
    "ranged",
    "ranged_low",
    "ranged_rest",
    "ranged_odd",
    "parent",
    "parent",
    "ONLY parent",
    "child_middle",
];
const VIEWS: &[&str] = &["open", "fenced", "united"];
/// Tables that a session may find locked. Each is linked to others by partitioning, inheritance or a learned join.
const LOCKED_TABLES: &[&str] = &[
    "keyed",
    "keyed_a",
    "keyed_b",
    "ranged",
    "ranged_rest",
    "ranged_even",
    "parent",
    "child_low",
    "joined",
];

// In the templates below, `@` stands for a table's alias, `#` for a digit, `<x>` for an operand and `<v>` for a value.
const OPERANDS: &[&str] = &[
    "@.a",
    "@.a",
    "@.b",
    "@.b",
    "@.id",
    "@.d",
    "@.a::numeric",
    "witness('learned', @.a)",
    "(@.a + witness('learned constant', 0))",
    "inlined(@.a)",
    "(@.b + witness('index', 0))",
    "witness('key', @.a)",
    "stable_witness('column', @.b)",
];
const VALUES: &[&str] = &[
    "#",
    "#",
    "#",
    "NULL::int",
    "#::checked",
    "witness('immutable', #)",
    "stable_witness('stable', #)",
    "stable_witness('stable', #)",
    "stable_witness('nested', stable_witness('inner', #) + 1)",
    "volatile_witness('volatile', #)",
    "(SELECT stable_witness('subquery', #))",
    "coalesce(@.b, stable_witness('beside a column', #))",
    "coalesce(@.b, current_setting('app.unset')::int)",
    "CASE WHEN @.id < 0 THEN refusal() ELSE # END",
    "@.b",
];
const PREDICATES: &[&str] = &[
    "@.a = # AND @.b = #",
    "@.a < 6 AND @.b < 6",
    "<x> = <v>",
    "<x> = <v>",
    "<x> < <v>",
    "<x> <> <v>",
    "<v> <= <x>",
    "<x> BETWEEN <v> AND <v>",
    "<x> IN (<v>, <v>, #)",
    "<x> <> ALL (ARRAY[<v>, #])",
    "<x> IS DISTINCT FROM <v>",
    "<x> IS NOT NULL",
    "(<x>, @.b) > (<v>, #)",
    "<x> + @.id % 3 > <v>",
    "coalesce(@.a, #) * 2 <= @.b + <v>",
    "lower(@.c) ~ ('a' || <v>)",
    "@.c ILIKE '%a%'",
    "@.list && ARRAY[#, #]::checked[]",
    "@.c = 'A'",
    "folded(@.c) = 'a'",
    "@.c LIKE chr(65 + stable_witness('pattern', #) % 2) || '%'",
    "starts_with(@.c, chr(65 + stable_witness('prefix', #) % 2))",
    "@.list = ARRAY[#]::checked[]",
    "@.pair > ROW(#, 'w')::pair",
];
const CONNECTIVES: &[&str] = &[
    "(<c>) AND (<c>)",
    "(<c>) AND (<c>)",
    "(<c>) OR (<c>)",
    "NOT (<c>)",
    "(<c>) IS NOT TRUE",
    "(<c>) IS NOT UNKNOWN",
];
/// Conditions that raise an error. The planner evaluates each wherever a row could reach it.
const FAILING: &[&str] = &[
    "t.a = refusal()",
    "t.b > forbidden()",
    "t.a < current_setting('app.unset')::int",
    "t.b IN (1, 1 / stable_witness('divisor', 0))",
    "t.d = stable_witness('negative', -1)::checked",
];
const READS: &[&str] = &[
    "SELECT t.id, t.a FROM <source> t WHERE <t>",
    "SELECT t.id, t.a FROM <source> t WHERE <t>",
    "SELECT t.* FROM <source> t WHERE <t>",
    "SELECT count(*) FROM <source> t",
    "SELECT t.a, count(*) FROM <source> t WHERE <t> GROUP BY 1",
    "SELECT min(t.a) FROM <source> t WHERE <t>",
    "SELECT t.id FROM <source> t WHERE <t> ORDER BY 1 LIMIT 3",
    "SELECT t.id, u.b FROM <source> t JOIN joined u ON t.a = u.id WHERE (<t>) AND (<u>)",
    "SELECT t.id, u.b FROM <source> u JOIN <source> t ON t.a = u.id WHERE <t>",
    "SELECT t.id, u.b FROM <source> t LEFT JOIN <source> u ON t.a = u.id AND (<u>) WHERE <t>",
    "SELECT t.id FROM <source> t WHERE (<t>) AND NOT EXISTS (SELECT FROM <source> u WHERE u.a = t.id AND (<u>))",
    "WITH kept AS MATERIALIZED (SELECT t.id FROM <source> t WHERE <t>) TABLE kept",
];
const WRITES: &[&str] = &[
    "SELECT t.id FROM <table> t WHERE <t> FOR UPDATE",
    "UPDATE <table> t SET id = id + 100 WHERE <t> RETURNING id",
    "DELETE FROM <table> t WHERE <t> RETURNING id",
    "INSERT INTO untrained SELECT * FROM <source> t WHERE <t> RETURNING id",
    "INSERT INTO joined SELECT * FROM <source> t WHERE t.id = # AND (<t>)",
];

pub struct Session {
    pub role: &'static str,
    pub settings: String,
    /// The table on which another connection holds ACCESS EXCLUSIVE meanwhile.
    pub locked_table: Option<&'static str>,
    pub statements: Vec<Statement>,
}

pub struct Statement {
    pub sql: String,
    /// The value of `$1`, if the statement is to be prepared.
    pub argument: Option<u8>,
}

impl Session {
    pub fn draw(random: &mut ChaCha8Rng) -> Self {
        Self {
            role: pick(ROLES, random),
            settings: SETTINGS
                .iter()
                .filter(|_| random.random_bool(0.2))
                .map(|setting| format!("SET {setting};"))
                .collect(),
            locked_table: random.random_bool(0.3).then(|| pick(LOCKED_TABLES, random)),
            statements: (0..STATEMENTS_IN_A_SESSION)
                .map(|_| Statement::draw(random))
                .collect(),
        }
    }
}

impl fmt::Display for Session {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let locked = self.locked_table.unwrap_or("nothing");
        write!(
            formatter,
            "as {}, with {locked} locked: {}",
            self.role, self.settings
        )
    }
}

impl Statement {
    fn draw(random: &mut ChaCha8Rng) -> Self {
        let forms = if random.random_bool(0.2) {
            WRITES
        } else {
            READS
        };
        let mut filter = format!("({})", condition(2, random).replace('@', "t"));
        if random.random_bool(0.1) {
            filter = format!("{filter} AND {}", pick(FAILING, random));
        }
        let argument = random.random_bool(0.2).then(|| random.random_range(0..10));
        if argument.is_some() {
            filter += " AND t.b >= stable_witness('parameter', $1) AND t.a <> $1";
        }

        let sql = pick(forms, random).replace("<t>", &filter);
        let sql = fill(&sql, "<u>", || condition(1, random).replace('@', "u"));
        let sql = fill(&sql, "<table>", || pick(TABLES, random).to_owned());
        let sources = [TABLES, VIEWS].concat();
        let sql = fill(&sql, "<source>", || pick(&sources, random).to_owned());
        let sql = fill(&sql, "#", || random.random_range(0..10).to_string());
        Self { sql, argument }
    }
}

fn condition(depth: u32, random: &mut ChaCha8Rng) -> String {
    if depth > 0 && random.random() {
        let connective = pick(CONNECTIVES, random);
        return fill(connective, "<c>", || condition(depth - 1, random));
    }
    let predicate = pick(PREDICATES, random);
    let predicate = fill(predicate, "<x>", || pick(OPERANDS, random).to_owned());
    fill(&predicate, "<v>", || pick(VALUES, random).to_owned())
}

fn pick(choices: &[&'static str], random: &mut ChaCha8Rng) -> &'static str {
    choices.choose(random).unwrap()
}

/// Replaces each `gap` in the template `form` with a fresh result of `text`.
fn fill(form: &str, gap: &str, mut text: impl FnMut() -> String) -> String {
    let parts = form.split(gap).map(str::to_owned);
    parts
        .reduce(|filled, part| filled + &text() + &part)
        .unwrap()
}
