-- Trains each table that is new or has grown since the last call. It runs beside a regression script,
-- which may hold any lock, so it skips any table that it cannot lock at once.

SET client_min_messages = error;
SET search_path = pg_catalog;
SET lock_timeout = '10ms';
SET synchronous_commit = off;

DO $$
DECLARE
    candidate record;
    present text;
BEGIN
    IF to_regnamespace('monom') IS NULL THEN
        CREATE SCHEMA monom;
        CREATE EXTENSION monom SCHEMA monom;
        CREATE TABLE monom.trainings (relation oid PRIMARY KEY, definition text, name text, code text, failure text);
    END IF;
    FOR candidate IN
        SELECT c.oid, c.relname, concat_ws(' ', relfilenode, relnatts, (SELECT count(*) FROM pg_statistic_ext WHERE stxrelid = c.oid)) AS shape,
               relkind = 'p' AS is_partitioned, trainings.definition
        FROM pg_class c LEFT JOIN monom.trainings ON relation = c.oid
        WHERE relkind IN ('r', 'p', 'm') AND relpersistence <> 't' AND NOT relispartition AND c.oid >= 16384
          AND relnamespace NOT IN ('monom'::regnamespace, 'monom_internal'::regnamespace)
    LOOP
        BEGIN
            present := concat_ws(' ', candidate.shape, CASE WHEN candidate.is_partitioned
                THEN (SELECT sum(pg_relation_size(relid)) FROM pg_partition_tree(candidate.oid))
                ELSE pg_relation_size(candidate.oid) END);
            CONTINUE WHEN present = candidate.definition;
            INSERT INTO monom.trainings VALUES (candidate.oid, present, candidate.relname)
            ON CONFLICT (relation) DO UPDATE SET definition = excluded.definition;
            BEGIN
                PERFORM monom.monom_train(candidate.oid, queries => 50, pairs => 0, epochs => 1, threads => 1);
                UPDATE monom.trainings SET code = coalesce(code, '00000') WHERE relation = candidate.oid;
            EXCEPTION WHEN lock_not_available THEN
                RAISE;
            WHEN OTHERS THEN
                DECLARE
                    detail text;
                BEGIN
                    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
                    UPDATE monom.trainings SET code = SQLSTATE, failure = SQLERRM || ' ' || detail
                    WHERE relation = candidate.oid AND detail !~ '^It (is empty|has no (usable )?column|has not been populated)';
                END;
            END;
        EXCEPTION WHEN lock_not_available THEN
        END;
    END LOOP;
END $$;
