-- Tables with a user's code in every place from which planning could reach it. All have the columns
-- of "shape", so that any condition suits any table.

CREATE ROLE keeper LOGIN;
CREATE ROLE reader LOGIN BYPASSRLS;
CREATE ROLE narrow LOGIN BYPASSRLS;
CREATE ROLE tenant LOGIN;
CREATE ROLE stranger LOGIN;
GRANT CREATE ON SCHEMA public TO keeper;
CREATE SCHEMA shadows AUTHORIZATION keeper;
GRANT USAGE ON SCHEMA shadows TO PUBLIC;
SET ROLE keeper;

CREATE FUNCTION witness(place text, n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    RAISE NOTICE '%(%) by % under %', place, n, current_user, current_setting('search_path');
    RETURN n;
END $$;
CREATE FUNCTION stable_witness(place text, n int) RETURNS int STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN public.witness(place, n); END';
CREATE FUNCTION volatile_witness(place text, n int) RETURNS int LANGUAGE plpgsql
    AS 'BEGIN RETURN public.witness(place, n); END';
CREATE FUNCTION inlined(n int) RETURNS int IMMUTABLE LANGUAGE sql AS $$SELECT n + public.witness('inlined', 0)$$;
CREATE FUNCTION folded(c text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN lower(c); END';
CREATE FUNCTION shadows.lower(c text) RETURNS text IMMUTABLE LANGUAGE plpgsql
    AS $$BEGIN PERFORM public.witness('shadow', ascii(c)); RETURN pg_catalog.lower(c); END$$;
CREATE FUNCTION refusal() RETURNS int STABLE LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'not signed in' USING ERRCODE = 'PT401', DETAIL = 'a detail', HINT = 'a hint', SCHEMA = 'a schema',
        TABLE = 'a table', COLUMN = 'a column', DATATYPE = 'a type', CONSTRAINT = 'a constraint';
END $$;
CREATE FUNCTION forbidden() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
REVOKE ALL ON FUNCTION forbidden FROM PUBLIC;

CREATE DOMAIN checked AS int CHECK (witness('domain', VALUE) >= 0);
CREATE TYPE pair AS (n checked, word text);
CREATE TABLE shape (id int, a int, b int, c text, d checked, list checked[], pair pair);
INSERT INTO shape
SELECT n, n % 10, n % 10, (ARRAY['A', 'B'])[1 + n % 2], n % 5, ARRAY[n % 3], ROW(n % 3, 'w')::pair
FROM generate_series(0, 59) n;

CREATE TABLE plain (LIKE shape);
CREATE INDEX ON plain (a, b);
CREATE INDEX ON plain ((b + witness('index', 0))) WHERE a > witness('index predicate', 2);
CREATE STATISTICS of_plain ON (id + witness('statistics', 0)), a FROM plain;
CREATE TABLE joined (LIKE shape, PRIMARY KEY (id), CHECK (a >= witness('check', 0)));
CREATE TABLE guarded (LIKE shape);
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY of_tenant ON guarded USING (a < stable_witness('policy', 5));
CREATE TABLE untrained (LIKE shape);
CREATE INDEX ON untrained (id);

CREATE TABLE keyed (LIKE shape) PARTITION BY LIST (folded(c));
CREATE TABLE keyed_a PARTITION OF keyed FOR VALUES IN ('a') PARTITION BY RANGE (witness('key', a));
CREATE TABLE keyed_a_low PARTITION OF keyed_a FOR VALUES FROM (0) TO (5);
CREATE TABLE keyed_a_rest PARTITION OF keyed_a DEFAULT;
CREATE TABLE keyed_b PARTITION OF keyed FOR VALUES IN ('b');

CREATE TABLE ranged (LIKE shape) PARTITION BY RANGE (a);
CREATE TABLE ranged_low PARTITION OF ranged FOR VALUES FROM (0) TO (5);
CREATE TABLE ranged_rest PARTITION OF ranged DEFAULT PARTITION BY HASH ((b + witness('hash key', 0)));
CREATE TABLE ranged_even PARTITION OF ranged_rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE ranged_odd PARTITION OF ranged_rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);

CREATE TABLE parent (LIKE shape);
CREATE TABLE child_low (CHECK (a < witness('child check', 3))) INHERITS (parent);
CREATE TABLE child_middle (CHECK (a >= stable_witness('stable child check', 3) AND a < 7)) INHERITS (parent);
CREATE TABLE child_high (CHECK (witness('child column', a) >= 7)) INHERITS (parent);

INSERT INTO plain TABLE shape;
INSERT INTO joined TABLE shape;
INSERT INTO guarded TABLE shape;
INSERT INTO untrained TABLE shape;
INSERT INTO keyed TABLE shape;
INSERT INTO ranged TABLE shape;
INSERT INTO child_low SELECT * FROM shape WHERE a < 3;
INSERT INTO child_middle SELECT * FROM shape WHERE a >= 3 AND a < 7;
INSERT INTO child_high SELECT * FROM shape WHERE a >= 7;

CREATE VIEW open AS TABLE plain;
CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM plain WHERE a <> stable_witness('view', 4);
CREATE VIEW united AS TABLE keyed_b UNION ALL TABLE ranged_low;

GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO reader, tenant;
GRANT SELECT (id, a, b) ON plain, joined, guarded, untrained, keyed, keyed_a_low, ranged, parent, open TO narrow;
RESET ROLE;
ALTER TABLE child_high OWNER TO reader;
ALTER TABLE ranged_odd OWNER TO reader;
ANALYZE;
