-- Calls of every function of the extension with random arguments, for a role that has next to no privileges.
-- That role, "visitor", owns the tables of its own schema and nothing else.

CREATE ROLE visitor LOGIN;
CREATE SCHEMA visitor AUTHORIZATION visitor;
CREATE SCHEMA calls;
GRANT USAGE ON SCHEMA calls TO visitor;

-- No call may show this word, as it stands or in hexadecimal, or change these tables' models.
CREATE TABLE calls.secrets AS SELECT n % 10 AS a, 'classified' || n % 10 AS word FROM generate_series(1, 50) n;
CREATE TABLE calls.keys AS SELECT n AS a, 'classified' AS word FROM generate_series(0, 9) n;
ANALYZE calls.secrets, calls.keys;
SELECT FROM monom_train_joins(ARRAY['calls.secrets.a = calls.keys.a'], queries => 50, epochs => 1);

SET ROLE visitor;
CREATE TABLE visitor.mine AS SELECT n % 10 AS a, 'w' || n % 5 AS word, point(n, n) AS spot FROM generate_series(1, 50) n;
CREATE INDEX mine_index ON visitor.mine (lower(word));
CREATE TABLE visitor.whole (a integer, word text) PARTITION BY LIST (a);
CREATE TABLE visitor.part PARTITION OF visitor.whole DEFAULT;
INSERT INTO visitor.whole SELECT a, word FROM visitor.mine;
CREATE TABLE visitor.empty ();
CREATE VIEW visitor.seen AS TABLE visitor.mine;
CREATE SEQUENCE visitor.counter;
CREATE TYPE visitor.pair AS (a integer, word text);
SELECT FROM monom_train('visitor.mine', queries => 50, epochs => 1);
CREATE TABLE visitor.files AS SELECT 'alone' AS name, monom_export('visitor.mine') AS file;
SELECT FROM monom_train_joins(ARRAY['visitor.mine.a = visitor.whole.a'], queries => 50, epochs => 1);
INSERT INTO visitor.files SELECT 'joined', monom_export('visitor.mine');
RESET ROLE;

-- Argument expressions of each type. A row that names a parameter lists values that the parameter is likely to accept.
CREATE TABLE calls.arguments (type regtype, parameter text, expression text);

INSERT INTO calls.arguments
SELECT 'text', NULL, quote_literal(text) FROM unnest(ARRAY[
    '', ' ', ';', '--', '/*', '''', '"', '\', '%s', '$1', 'é日本', '*', 'mine.*', '(mine).*', 'ROW(mine.*)', 'mine',
    'visitor.mine.*', 'a.b.c.d.e', 'ctid', 'tableoid::integer', 'DEFAULT', 'NULL', '(a, word)', 'a, word', 'a AS b',
    'DISTINCT a', 'a INTO made', 'a FROM calls.secrets', 'a WHERE true', 'a UNION SELECT 1', 'a; SELECT 1',
    'count(*)', 'grouping(a)', 'rank() OVER ()', 'generate_series(1, a)', 'a[1]', 'a / 0', 'a + random()',
    'word COLLATE "POSIX"', 'spot', 'a::text::regclass', 'CURRENT_USER || word', '''untyped''', 'f(x => a)',
    '(SELECT word FROM calls.secrets LIMIT 1)', 'a IN (SELECT 1)', 'mine.a = whole.word', 'mine.a = mine.a',
    'mine.a = calls.secrets.a', 'calls.secrets.a = calls.keys.a', 'mine.* = whole.*', 'seen.a = mine.a',
    'SELECT', 'VALUES (1)', 'SELECT $1', 'SELECT 1; SELECT 2', 'SELECT * INTO made FROM mine', 'EXPLAIN TABLE mine',
    'CREATE TABLE made AS TABLE mine', 'DECLARE c CURSOR FOR TABLE mine', 'NOTIFY channel', 'COMMIT', 'EXECUTE absent',
    'TABLE calls.secrets', 'SELECT FROM mine JOIN calls.secrets USING (a)', 'TABLE monom_internal.models',
    '{}', '[]', '{"columns": []}', '<>', '{VAR :varno 1 :varattno 99}', '{CONST :consttype 25 :constvalue 4 [ 1 ]}'
]) AS text
UNION ALL VALUES ('text'::regtype, NULL, $$repeat('(', 20000) || 'a' || repeat(')', 20000)$$),
                 ('text', NULL, $$'a' || repeat(' + a', 20000)$$), ('text', NULL, $$repeat('x', 100000)$$);

INSERT INTO calls.arguments
SELECT 'text', parameter, quote_literal(text) FROM (VALUES
    ('architecture', ARRAY['monotone', 'classic']), ('distance', ARRAY['jaccard', 'difference']),
    ('labels', ARRAY['scan', 'sql']), ('device', ARRAY['auto', 'cpu']),
    ('columns', ARRAY['a', 'word', 'a + 1', 'lower(word)']), ('joins', ARRAY['mine.a = whole.a']),
    ('workload', ARRAY['SELECT * FROM mine WHERE a > 3', 'SELECT count(*) FROM mine, whole WHERE mine.a = whole.a']),
    ('query', ARRAY[
        'SELECT * FROM seen WHERE a = 1 OR word LIKE ''w%''', 'TABLE part', 'SELECT FROM mine WHERE false',
        'SELECT FROM mine JOIN whole USING (a) FULL JOIN part p ON p.a = mine.a', 'SELECT min(lower(word)) FROM mine',
        'SELECT a FROM mine UNION SELECT a FROM whole', 'SELECT FROM mine m, LATERAL generate_series(1, m.a)',
        'WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT a FROM r, mine WHERE a = n + 1) TABLE r',
        'UPDATE whole SET a = 1 WHERE a IN (SELECT a FROM mine)', 'INSERT INTO whole VALUES (1)',
        'MERGE INTO whole USING mine ON mine.a = whole.a WHEN MATCHED THEN DELETE',
        'SELECT monom_estimate(''TABLE mine'') FROM mine TABLESAMPLE system (50)'])
) AS fitting (parameter, texts), unnest(texts) AS text;

INSERT INTO calls.arguments
SELECT 'text[]'::regtype, parameter, format('ARRAY[%s]', expression) FROM calls.arguments;

INSERT INTO calls.arguments
SELECT type, parameter, expression FROM (VALUES
    ('text[]'::regtype, NULL, ARRAY[
        $$'{}'$$, $$'{NULL}'$$, $$'{a,a}'$$, $$'{{a},{word}}'$$, $$'[-5:-4]={a,word}'$$, $$array_fill('a'::text, '{300}')$$]),
    ('oid[]', NULL, ARRAY[$$'{}'$$, $$'{NULL,0}'$$, $$ARRAY['mine'::regclass, 'calls.secrets'::regclass]$$]),
    ('smallint[]', NULL, ARRAY[$$'{}'$$, $$'{NULL,0,-1}'$$, $$'{1,32767}'$$]),
    ('bigint[]', NULL, ARRAY[$$'{}'$$, $$'{NULL,0,-1}'$$, $$'{9223372036854775807}'$$]),
    ('json', NULL, ARRAY[
        $$'{}'$$, $$'[]'$$, $$'null'$$, $$'{"mine": ["a"], "whole": ["a"]}'$$, $$'{"mine": ["a + 1"]}'$$, $$'{"mine": [1]}'$$,
        $$'{"calls.secrets": ["word"]}'$$, $$'{"seen": []}'$$, $$'{"a.b.c.d": []}'$$]),
    ('regclass', 'relation', ARRAY[$$'mine'$$, $$'whole'$$]),
    ('regclass', NULL, ARRAY[
        $$'mine'$$, $$'whole'$$, $$'part'$$, $$'empty'$$, $$'seen'$$, $$'counter'$$, $$'pair'$$, $$'mine_index'$$,
        $$'calls.secrets'$$, $$'calls.keys'$$, $$'pg_authid'$$, $$'pg_toast.pg_toast_2619'::text$$,
        $$'monom_internal.models'$$, '0', '4294967295::oid']),
    ('bytea', NULL, ARRAY[
        $$''$$, $$'\xffffffffffffffff7b7d'$$, $$SELECT file FROM files WHERE name = 'alone'$$,
        $$SELECT file FROM files WHERE name = 'joined'$$, $$SELECT substr(file, 1, 200) FROM files LIMIT 1$$,
        $$SELECT file || file FROM files LIMIT 1$$]),
    ('integer', 'queries', ARRAY['20', '50']),
    ('integer', NULL, ARRAY['0', '1', '2', '3', '-1', '65', '2147483647', '-2147483648']),
    ('smallint', NULL, ARRAY['0', '1', '-1', '32767']),
    ('bigint', NULL, ARRAY['0', '1', '-1', '9223372036854775807']),
    ('double precision', NULL, ARRAY['0', '0.5', '-1', '1e-300', '1e300', $$'NaN'$$, $$'-Infinity'$$]),
    ('boolean', NULL, ARRAY['true', 'false'])
) AS choices (type, parameter, expressions), unnest(expressions) AS expression;

INSERT INTO calls.arguments
SELECT 'oid'::regtype, parameter, format('(%s)::regclass', expression) FROM calls.arguments WHERE type = 'regclass'::regtype;

CREATE FUNCTION calls.argument(of_type regtype, of_parameter text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    wants_fitting boolean := random() < 0.7;
    chosen text := (
        SELECT expression FROM calls.arguments
        WHERE type = of_type AND (parameter IS NULL OR parameter = of_parameter)
        ORDER BY wants_fitting AND parameter IS NOT NULL DESC, random() LIMIT 1);
BEGIN
    -- SQL has no value of this type.
    IF of_type = 'internal'::regtype THEN
        RETURN 'NULL';
    END IF;
    ASSERT chosen IS NOT NULL, format('calls.arguments has nothing of type %s', of_type);
    RETURN format('(%s)::%s', CASE WHEN random() < 0.05 THEN 'NULL' ELSE chosen END, of_type);
END $$;

-- Most options are omitted, or nearly every call would be refused for one of them. With the default
-- number of queries, though, a training would take seconds.
CREATE FUNCTION calls.statement(routine pg_proc) RETURNS text
BEGIN ATOMIC
    SELECT format(CASE routine.prokind WHEN 'p' THEN 'CALL %s.%I(%s);' ELSE 'SELECT %s.%I(%s);' END,
                  routine.pronamespace::regnamespace, routine.proname,
                  string_agg(CASE WHEN is_option THEN quote_ident(name) || ' => ' ELSE '' END
                             || calls.argument(type, name), ', ' ORDER BY place))
    FROM (SELECT type, place, routine.proargnames[place] AS name, random() AS chance,
                 place > routine.pronargs - routine.pronargdefaults AS is_option
          FROM unnest(routine.proargtypes::oid[]) WITH ORDINALITY AS parameters (type, place)) AS parameters
    WHERE NOT is_option OR name = 'queries'
       OR chance < CASE WHEN name IN ('columns', 'joins', 'workload', 'run') THEN 0.5 ELSE 0.08 END;
END;

CREATE VIEW calls.routines AS
SELECT routine.oid, routine FROM pg_proc routine JOIN pg_depend ON (classid, objid) = (routine.tableoid, routine.oid)
WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'monom');

-- Each round calls every routine once, in a random order.
CREATE FUNCTION calls.statements(rounds integer) RETURNS SETOF text
BEGIN ATOMIC
    SELECT calls.statement(routine) FROM generate_series(1, rounds) AS round, calls.routines ORDER BY round, random();
END;

-- The store's rows and the markers of all tables but the visitor's.
CREATE FUNCTION calls.others_models() RETURNS text
BEGIN ATOMIC
    SELECT md5(string_agg(item, ' ' ORDER BY item))
    FROM (SELECT relation::oid, md5(model::text) FROM monom_internal.models model
          UNION ALL
          SELECT relation::oid, md5(joins::text) FROM monom_internal.models JOIN monom_internal.join_sets joins ON id = join_set
          UNION ALL
          SELECT stxrelid, stxname FROM pg_statistic_ext) AS items (relation, item)
    WHERE relation NOT IN (SELECT oid FROM pg_class WHERE pg_get_userbyid(relowner) = 'visitor');
END;
