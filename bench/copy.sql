-- Prints a script that makes a copy of :table in another database, with its rows and indexes. It only reads.
-- A domain becomes its base type, and a type that is neither built in nor an enum becomes text.

BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY;
SELECT :'table'::pg_catalog.regclass::pg_catalog.oid AS relation \gset
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL row_security = off;
SET LOCAL standard_conforming_strings = on;
SET LOCAL DateStyle = ISO;
SET LOCAL IntervalStyle = iso_8601;
SET LOCAL extra_float_digits = 3;
SET LOCAL lc_monetary = 'C';
SELECT oid::regclass AS original, format('public.%I', relname) AS copy FROM pg_class WHERE oid = :relation \gset

WITH RECURSIVE layers AS (
    SELECT attnum, attname, atttypid AS type, atttypmod AS modifier FROM pg_attribute
    WHERE attrelid = :relation AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, attname, typbasetype, typtypmod FROM layers JOIN pg_type ON oid = type WHERE typtype = 'd'
), columns AS (
    SELECT attnum, attname, type,
           CASE WHEN typtype = 'e' THEN 'public.enum_' || type
                WHEN typnamespace = 'pg_catalog'::regnamespace AND typname !~ '^_?(reg|pg_)' THEN format_type(type, modifier)
                ELSE 'text' END AS declared
    FROM layers JOIN pg_type ON oid = type WHERE typtype <> 'd'
)
SELECT statement FROM (
    SELECT 1, format('CREATE TYPE public.enum_%s AS ENUM (%s);', enumtypid,
                     string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder))
    FROM pg_enum WHERE enumtypid IN (SELECT type FROM columns) GROUP BY enumtypid
    UNION ALL
    SELECT 2, format('CREATE TABLE %s (%s);', :'copy', string_agg(format('%I %s', attname, declared), ', ' ORDER BY attnum))
    FROM columns
) statements (ordinal, statement) ORDER BY ordinal;

SELECT format('COPY %s FROM STDIN;', :'copy');
COPY (SELECT * FROM :original) TO STDOUT;
SELECT '\.';

SELECT format('CALL bench.try_index(%L);', format(
           'CREATE INDEX ON %s USING %I (%s) WHERE %s', :'copy', amname,
           (SELECT string_agg(format('(%s)', pg_get_indexdef(indexrelid, key, false)), ', ' ORDER BY key)
            FROM generate_series(1, indnkeyatts) key),
           coalesce(pg_get_expr(indpred, indrelid), 'true')))
FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am a ON a.oid = relam
WHERE indrelid = :relation AND indisvalid ORDER BY indexrelid;

SELECT format('VACUUM ANALYZE %s;', :'copy');
ROLLBACK;
