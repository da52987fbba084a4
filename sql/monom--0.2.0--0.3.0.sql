\echo Use "ALTER EXTENSION monom UPDATE" to load this file. \quit

-- monom--0.3.0.sql explains each object.

-- Whoever installs a trusted extension may have put objects in its schema.
SET LOCAL search_path = pg_catalog, pg_temp;

-- The event triggers take no part in serializable conflicts.

CREATE FUNCTION monom_internal.read_store() RETURNS TABLE (relation regclass, binding text)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_read_store';

CREATE FUNCTION monom_internal.trained() RETURNS TABLE (relation regclass, binding text)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed' THEN
        RETURN QUERY SELECT stored.relation, stored.binding FROM monom_internal.models stored;
    ELSE
        RETURN QUERY SELECT * FROM monom_internal.read_store();
    END IF;
END $$;

CREATE OR REPLACE FUNCTION monom_internal.is_served(oid) RETURNS boolean
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM monom_internal.trained()
                   WHERE relation = ANY ($1 || ARRAY(SELECT pg_partition_ancestors($1)::oid)))
$$;

CREATE OR REPLACE FUNCTION monom_internal.report_changes(tables oid[], objects oid[]) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    touched regclass;
BEGIN
    IF tables <> '{}' OR objects <> '{}' THEN
        FOR touched IN
            SELECT relation FROM monom_internal.trained()
            WHERE relation = ANY (tables) OR EXISTS (SELECT FROM unnest(objects) AS object WHERE strpos(binding, object::text) > 0)
            ORDER BY 1
        LOOP
            PERFORM monom_internal.report_losses(touched);
        END LOOP;
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not check its models against this change: %', SQLERRM
        USING HINT = 'The view monom_models shows their state.';
END $$;

CREATE OR REPLACE FUNCTION monom_internal.after_drop() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    dropped oid[];
    trained regclass;
BEGIN
    dropped := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
                     WHERE object_type IN ('table', 'materialized view', 'foreign table') AND NOT is_temporary);
    IF dropped <> '{}' THEN
        FOR trained IN SELECT relation FROM monom_internal.trained() WHERE relation = ANY (dropped) LOOP
            PERFORM monom_internal.forget(trained);
        END LOOP;
    END IF;
    PERFORM monom_internal.report_changes(
        ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects() WHERE objsubid <> 0 AND NOT is_temporary),
        ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
              WHERE object_type IN ('function', 'type', 'collation') AND (original OR normal) AND NOT is_temporary));
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not remove the model of a dropped table: %', SQLERRM
        USING HINT = 'The next training or monom_refresh() removes it.';
END $$;

CREATE FUNCTION monom_internal.note_retyped(regclass, smallint[]) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_note_retyped';

CREATE OR REPLACE FUNCTION monom_internal.before_rewrite() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    for_new_type CONSTANT integer := 4;
    trained regclass;
BEGIN
    IF pg_event_trigger_table_rewrite_reason() & for_new_type <> 0 THEN
        FOR trained IN
            SELECT relation FROM monom_internal.trained()
            WHERE relation = pg_event_trigger_table_rewrite_oid()
               OR relation IN (SELECT pg_partition_ancestors(pg_event_trigger_table_rewrite_oid()))
        LOOP
            PERFORM monom_internal.note_retyped(trained, ARRAY(
                SELECT attnum FROM pg_attribute a
                WHERE attrelid = trained AND attnum > 0 AND age(a.xmin) <= 0
                  AND NOT EXISTS (SELECT FROM pg_statistic WHERE (starelid, staattnum) = (attrelid, attnum))));
        END LOOP;
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not set aside the columns of a rewritten table: %', SQLERRM;
END $$;

-- The library writes the markers.

CREATE FUNCTION monom_internal.add_marker(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_add_marker';

CREATE OR REPLACE FUNCTION monom_internal.add_markers(root oid, only_new boolean DEFAULT false) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    member oid;
BEGIN
    FOR member IN
        SELECT unmarked FROM monom_internal.unmarked(root)
        WHERE NOT only_new OR EXISTS (SELECT FROM pg_inherits i WHERE age(i.xmin) <= 0
                                      AND i.inhrelid IN (SELECT pg_partition_ancestors(unmarked)))
        ORDER BY 1
    LOOP
        PERFORM monom_internal.add_marker(member);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION monom_internal.erase_markers(marked oid, only_dumped boolean) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_erase_markers';

DROP FUNCTION monom_internal.prepare_marking(regclass);

-- Copies of the models go with the extension.

CREATE FUNCTION monom_internal.expect_drop() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_expect_drop';

CREATE FUNCTION monom_internal.before_drop() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM monom_internal.expect_drop();
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom cannot remove the copies of its models: %', SQLERRM
        USING HINT = 'If this drops monom, delete the directory pgsql_tmp_monom in the database''s own directory.';
END $$;

CREATE EVENT TRIGGER monom_before_drop ON ddl_command_start WHEN TAG IN ('DROP EXTENSION', 'DROP SCHEMA', 'DROP OWNED')
    EXECUTE FUNCTION monom_internal.before_drop();
ALTER EVENT TRIGGER monom_before_drop ENABLE ALWAYS;

-- Advice holds no SQL that another role wrote.

CREATE FUNCTION monom_internal.advised_monom_train(
    relation regclass, columns text[], expressions bigint[] DEFAULT '{}'
) RETURNS TABLE (
    relation regclass, "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_train_advised';

CREATE FUNCTION monom_internal.advised_monom_train_joins(
    joins text[], columns json DEFAULT '{}', expressions bigint[] DEFAULT '{}'
) RETURNS TABLE (
    relation regclass, joins text[], "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_train_joins_advised';

CREATE PROCEDURE monom_internal.advised_monom_refresh() LANGUAGE plpgsql AS $$
DECLARE
    own record;
BEGIN
    FOR own IN SELECT relation FROM monom_internal.list_models() LOOP
        PERFORM monom_internal.refresh(own.relation);
        COMMIT;
    END LOOP;
END $$;

-- monom_queries gets more columns. The view is replaced in place, since users' views may depend on it.

ALTER FUNCTION monom_internal.list_queries() RENAME TO old_list_queries;

CREATE FUNCTION monom_internal.list_queries() RETURNS TABLE (
    query text, calls bigint, postgres_ms float8, monom_ms float8, q_error float8, estimator text, reason text,
    queryid bigint, role regrole, postgres_calls bigint, monom_calls bigint, saved_ms float8, last_call float8,
    postgres_plan text, monom_plan text,
    overhead_ms float8, is_improved boolean, is_reverted boolean, difference text, comparison json)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_list_queries';

CREATE OR REPLACE VIEW @extschema@.monom_queries AS
SELECT query, calls, postgres_ms, monom_ms, q_error, estimator, reason, queryid, role, postgres_calls, monom_calls,
       saved_ms, to_timestamp(last_call) AS last_call, postgres_plan, monom_plan
FROM monom_internal.list_queries();

DROP FUNCTION monom_internal.old_list_queries();

-- Pins, the status and the worker's jobs.

-- The statements that monom_pin() holds to one estimator. Query IDs change with OIDs, so a dump leaves them out.
CREATE TABLE monom_internal.pins (
    queryid text COLLATE "C" PRIMARY KEY,
    estimator text NOT NULL
);
ALTER TABLE monom_internal.pins ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION monom_internal.status() RETURNS TABLE (
    saved_ms float8, statements_improved bigint, statements_reverted bigint, stale_models bigint, last_round float8,
    problem text, first_round float8, rounds bigint, worker_seconds float8)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_list_status';

CREATE FUNCTION monom_internal.list_jobs() RETURNS TABLE (
    round bigint, ended_at float8, seconds float8, action text, tables text, outcome text, error text)
    LANGUAGE c ROWS 50 AS 'MODULE_PATHNAME', 'monom_list_jobs';

CREATE VIEW @extschema@.monom_status AS
SELECT saved_ms, statements_improved, statements_reverted, stale_models, to_timestamp(last_round) AS last_round, problem
FROM monom_internal.status();
COMMENT ON VIEW @extschema@.monom_status IS 'one row to alert on: what monom has saved in this database, and any problem';

CREATE FUNCTION @extschema@.monom_pin(queryid bigint, estimator text) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_pin';
COMMENT ON FUNCTION @extschema@.monom_pin(bigint, text) IS
    'holds a watched statement to the estimator ''postgres'' or ''monom''; NULL lets monom choose again';

CREATE FUNCTION @extschema@.monom_reset() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_reset';
COMMENT ON FUNCTION @extschema@.monom_reset() IS 'forgets the watched statements of this database';

GRANT SELECT ON @extschema@.monom_status TO PUBLIC;

-- Default privileges may have granted the new functions to anyone.
DO $$
DECLARE
    grantee text;
    controls CONSTANT text := string_agg(oid::regprocedure::text, ', ') FROM pg_proc
        WHERE probin = 'MODULE_PATHNAME' AND prosrc IN ('monom_pin', 'monom_reset');
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC' UNION
        SELECT rights.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) AS rights
        WHERE rights.grantee NOT IN (0, to_regrole(quote_ident(current_user))::oid)
    LOOP
        EXECUTE format(
            'REVOKE ALL ON ROUTINE monom_internal.read_store, monom_internal.trained, monom_internal.note_retyped,
                 monom_internal.add_marker, monom_internal.expect_drop, monom_internal.before_drop, monom_internal.list_queries,
                 monom_internal.status, monom_internal.list_jobs,
                 monom_internal.advised_monom_train, monom_internal.advised_monom_train_joins, monom_internal.advised_monom_refresh
             FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON monom_internal.pins FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', controls, grantee);
    END LOOP;
END $$;
GRANT EXECUTE ON ROUTINE
    monom_internal.list_queries, monom_internal.status, monom_internal.list_jobs,
    monom_internal.advised_monom_train, monom_internal.advised_monom_train_joins, monom_internal.advised_monom_refresh
    TO PUBLIC;
