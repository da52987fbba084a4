\echo Use "CREATE EXTENSION monom" to load this file. \quit

-- The store. Only the extension's functions reach it, once they have checked who owns a table.

CREATE SCHEMA monom_internal;
COMMENT ON SCHEMA monom_internal IS 'monom''s own objects, which may change in any release';

CREATE TABLE monom_internal.models (
    relation regclass PRIMARY KEY,
    model bytea NOT NULL,
    binding text NOT NULL,
    unusable text,
    join_set text COLLATE "C",
    join_position integer
);

CREATE TABLE monom_internal.join_sets (
    id text COLLATE "C" PRIMARY KEY,
    model bytea NOT NULL
);

-- Uncompressed, so that a new connection loads a model quickly. Row security with no policy
-- keeps out even those whom default privileges or pg_read_all_data would let in.
ALTER TABLE monom_internal.models ALTER model SET STORAGE EXTERNAL, ENABLE ROW LEVEL SECURITY;
ALTER TABLE monom_internal.join_sets ALTER model SET STORAGE EXTERNAL, ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION monom_internal.invalidate(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_invalidate';

CREATE FUNCTION monom_internal.announce_change() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM monom_internal.invalidate(coalesce(NEW.relation, OLD.relation));
    RETURN NULL;
END $$;

CREATE TRIGGER announce_change AFTER INSERT OR UPDATE OR DELETE ON monom_internal.models
    FOR EACH ROW EXECUTE FUNCTION monom_internal.announce_change();
ALTER TABLE monom_internal.models ENABLE ALWAYS TRIGGER announce_change;

-- Removes what belongs to no table, without waiting for anyone else who is doing so.
CREATE FUNCTION monom_internal.sweep() RETURNS void
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM monom_internal.models WHERE relation IN (
        SELECT relation FROM monom_internal.models
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)
        FOR UPDATE SKIP LOCKED);
    DELETE FROM monom_internal.join_sets WHERE id IN (
        SELECT id FROM monom_internal.join_sets
        WHERE NOT EXISTS (SELECT FROM monom_internal.models WHERE join_set = id)
        FOR UPDATE SKIP LOCKED);
$$;

-- Dump and restore. pg_dump fails on a table that it may not read in full, so it is given one that
-- anyone may read and that is always empty. Its filter adds the models of the user's own tables,
-- and at a restore its trigger passes each row on to the store.

CREATE TABLE monom_internal.dumped_models (
    relation text,
    model bytea,
    unusable text,
    join_set text,
    join_position integer,
    joins bytea,
    is_marked boolean,
    CONSTRAINT is_always_empty CHECK (false)
);

CREATE FUNCTION monom_internal.dump() RETURNS SETOF monom_internal.dumped_models
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_dump';

SELECT pg_catalog.pg_extension_config_dump(
    'monom_internal.dumped_models', 'WHERE false UNION ALL SELECT * FROM monom_internal.dump()');

CREATE FUNCTION monom_internal.restore(regclass, bytea, text, text, integer, bytea, boolean) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_restore';

CREATE FUNCTION monom_internal.restore_row() RETURNS trigger
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- The table may have been left out of the dump.
    PERFORM monom_internal.restore(target, NEW.model, NEW.unusable, NEW.join_set, NEW.join_position, NEW.joins, NEW.is_marked)
    FROM to_regclass(NEW.relation) AS target WHERE target IS NOT NULL;
    RETURN NULL;
END $$;

CREATE TRIGGER restore_row BEFORE INSERT ON monom_internal.dumped_models
    FOR EACH ROW EXECUTE FUNCTION monom_internal.restore_row();
ALTER TABLE monom_internal.dumped_models ENABLE ALWAYS TRIGGER restore_row;

-- Markers. The planner evaluates the expressions of a table's extended statistics, so one that
-- calls a function of ours makes every connection load the library in time for its first query.

CREATE FUNCTION monom_internal.marker() RETURNS boolean
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'monom_marker';

-- The casts let each comparison match a built-in operator exactly, so that nobody else's is chosen.
CREATE VIEW monom_internal.markers AS
    SELECT s.stxrelid AS relation, s.stxnamespace AS namespace, s.stxowner AS owner, s.stxname AS name,
           s.stxnamespace::regnamespace::text || '.'::text || pg_catalog.quote_ident(s.stxname::text) AS qualified_name
    FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_statistic_ext s ON s.oid = d.objid
    WHERE d.classid = 'pg_catalog.pg_statistic_ext'::regclass::oid AND d.refclassid = 'pg_catalog.pg_proc'::regclass::oid
      AND d.refobjid = 'monom_internal.marker()'::regprocedure::oid;

-- A table and its partitions. Unlike pg_partition_tree(), this locks none of them.
CREATE FUNCTION monom_internal.tree(root oid) RETURNS SETOF oid
    LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE tree (member) AS (
        SELECT root
        UNION ALL
        SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = member
        WHERE (SELECT relispartition FROM pg_class WHERE oid = inhrelid))
    SELECT member FROM tree
$$;

CREATE FUNCTION monom_internal.is_served(oid) RETURNS boolean
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM monom_internal.models
                   WHERE relation = ANY ($1 || ARRAY(SELECT pg_partition_ancestors($1)::oid)))
$$;

-- Those of a table and its partitions that need a marker and have none.
CREATE FUNCTION monom_internal.unmarked(root oid) RETURNS SETOF oid
    LANGUAGE sql ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    SELECT member FROM monom_internal.tree(root) AS member
    WHERE current_setting('shared_preload_libraries') !~ '(^|[,/" ])monom($|[,." ])'
      AND monom_internal.is_served(root)
      AND NOT EXISTS (SELECT FROM monom_internal.markers WHERE relation = member)
$$;

-- Marks a table and its partitions, or with only_new just those that this transaction attached.
--
-- A marker takes the lock that VACUUM and CREATE INDEX CONCURRENTLY hold. Each wait for it is shorter
-- than anyone else's deadlock_timeout, so a deadlock never fails their command; and our own is so
-- short that autovacuum gives way at once.
CREATE FUNCTION monom_internal.add_markers(root oid, only_new boolean DEFAULT false) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
    SET lock_timeout = '500ms' SET deadlock_timeout = '1ms' SET log_lock_waits = off AS $$
DECLARE
    own record;
    marker text;
BEGIN
    FOR attempt IN 1 .. CASE WHEN only_new THEN 1 ELSE 6 END LOOP
        BEGIN
            FOR own IN
                SELECT c.oid::regclass AS relation, c.relnamespace::regnamespace AS namespace, c.relowner::regrole AS owner,
                       CASE WHEN c.relispartition THEN 'partition' ELSE 'table' END AS kind
                FROM monom_internal.unmarked(root) AS member JOIN pg_class c ON c.oid = member
                WHERE NOT only_new OR EXISTS (SELECT FROM pg_inherits i WHERE age(i.xmin) <= 0
                                              AND i.inhrelid IN (SELECT pg_partition_ancestors(c.oid)))
                ORDER BY c.oid
            LOOP
                marker := format('%s.monom_%s_%s', own.namespace, own.kind, left(replace(gen_random_uuid()::text, '-', ''), 12));
                EXECUTE format('CREATE STATISTICS %s ON (monom_internal.marker()) FROM %s', marker, own.relation);
                EXECUTE format('ALTER STATISTICS %s SET STATISTICS 0', marker);
                EXECUTE format('ALTER STATISTICS %s OWNER TO %s', marker, own.owner);
            END LOOP;
            RETURN;
        EXCEPTION
            WHEN lock_not_available THEN CONTINUE;
            WHEN deadlock_detected THEN EXIT;
        END;
    END LOOP;
    RAISE WARNING 'monom could not add its marker to %, because another command has locked it', root::regclass
        USING DETAIL = 'The model is stored, but new connections may not load it.', HINT = 'CALL monom_refresh() later.';
END $$;

-- Removes the markers of a table and its partitions that no model needs.
CREATE FUNCTION monom_internal.remove_markers(root oid) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own record;
BEGIN
    FOR own IN SELECT * FROM monom_internal.markers WHERE relation IN (SELECT monom_internal.tree(root)) LOOP
        CONTINUE WHEN monom_internal.is_served(own.relation);
        EXECUTE format('DROP STATISTICS %s', own.qualified_name);
    END LOOP;
END $$;

-- DDL. These triggers never stop a command, give up on any lock that they cannot have at once, and
-- need the library only when a trained table is dropped or rewritten.

CREATE FUNCTION monom_internal.forget(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_forget';

CREATE FUNCTION monom_internal.after_drop() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    dropped oid[];
    trained regclass;
BEGIN
    dropped := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
                     WHERE object_type IN ('table', 'materialized view', 'foreign table') AND NOT is_temporary);
    IF dropped <> '{}' THEN
        FOR trained IN SELECT relation FROM monom_internal.models WHERE relation = ANY (dropped) LOOP
            PERFORM monom_internal.forget(trained);
        END LOOP;
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not remove the model of a dropped table: %', SQLERRM
        USING HINT = 'The next training or monom_refresh() removes it.';
END $$;

CREATE FUNCTION monom_internal.after_table_change() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    command record;
    own record;
BEGIN
    FOR command IN
        SELECT DISTINCT c.oid, c.relnamespace, c.relowner, c.relkind, c.relispartition, e.command_tag LIKE 'CREATE %' AS is_new
        FROM pg_event_trigger_ddl_commands() e JOIN pg_class c ON c.oid = e.objid
        WHERE e.classid = 'pg_class'::regclass AND c.relkind IN ('r', 'p', 'm', 'f')
    LOOP
        -- A restore with --disable-triggers must still reach the store.
        IF command.oid = 'monom_internal.dumped_models'::regclass THEN
            IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = command.oid AND tgname = 'restore_row' AND tgenabled <> 'A') THEN
                ALTER TABLE monom_internal.dumped_models ENABLE ALWAYS TRIGGER restore_row;
            END IF;
        END IF;
        -- LIKE copies a marker.
        IF command.is_new THEN
            PERFORM monom_internal.remove_markers(command.oid);
        END IF;
        -- A marker does not follow its table by itself.
        FOR own IN SELECT * FROM monom_internal.markers WHERE relation = command.oid LOOP
            IF own.owner <> command.relowner THEN
                EXECUTE format('ALTER STATISTICS %s OWNER TO %s', own.qualified_name, command.relowner::regrole);
            END IF;
            IF own.namespace <> command.relnamespace THEN
                EXECUTE format('ALTER STATISTICS %s SET SCHEMA %s', own.qualified_name, command.relnamespace::regnamespace);
            END IF;
        END LOOP;
        -- Partitions may have been attached or detached.
        IF (command.relkind = 'p' OR command.relispartition) AND monom_internal.is_served(command.oid) THEN
            PERFORM monom_internal.add_markers(command.oid, only_new => true);
            PERFORM monom_internal.remove_markers(c.oid)
            FROM monom_internal.markers m JOIN pg_class c ON c.oid = m.relation
            WHERE m.name LIKE 'monom\_partition\_%' AND NOT c.relispartition;
        END IF;
    END LOOP;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not update its markers: %', SQLERRM;
END $$;

CREATE FUNCTION monom_internal.before_rewrite() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
BEGIN
    -- This bit stands for a new column type, whose USING clause may change every value.
    IF pg_event_trigger_table_rewrite_reason() & 4 <> 0 THEN
        UPDATE monom_internal.models SET unusable = 'the table was rewritten to change the type of a column'
        WHERE relation = pg_event_trigger_table_rewrite_oid()
           OR relation IN (SELECT pg_partition_ancestors(pg_event_trigger_table_rewrite_oid()));
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not set aside the model of a rewritten table: %', SQLERRM;
END $$;

CREATE EVENT TRIGGER monom_after_drop ON sql_drop EXECUTE FUNCTION monom_internal.after_drop();
CREATE EVENT TRIGGER monom_after_table_change ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'CREATE SCHEMA')
    EXECUTE FUNCTION monom_internal.after_table_change();
CREATE EVENT TRIGGER monom_before_rewrite ON table_rewrite EXECUTE FUNCTION monom_internal.before_rewrite();
ALTER EVENT TRIGGER monom_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_after_table_change ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_before_rewrite ENABLE ALWAYS;

-- The rest of what the interface is built on.

CREATE FUNCTION monom_internal.canonical_expression(regclass, text) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_canonical_expression';

CREATE FUNCTION monom_internal.refresh(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_refresh_one';

CREATE FUNCTION monom_internal.list_models() RETURNS TABLE (
    relation regclass, state text, reason text, size_bytes bigint, "rows" bigint, changed_fraction float8,
    columns text[], joins text[], architecture text, options jsonb, trained_at float8, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_list_models';

CREATE FUNCTION monom_internal.list_joins() RETURNS TABLE (
    condition text, left_relation regclass, right_relation regclass, size_bytes bigint,
    architecture text, options jsonb, trained_at float8, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_list_joins';

-- The interface.

CREATE FUNCTION monom_train(
    relation regclass,
    columns text[] DEFAULT NULL,
    workload text[] DEFAULT NULL,
    architecture text DEFAULT NULL,
    distance text DEFAULT NULL,
    labels text DEFAULT NULL,
    device text DEFAULT NULL,
    lambda float8 DEFAULT NULL,
    c float8 DEFAULT NULL,
    hidden integer DEFAULT NULL,
    epochs integer DEFAULT NULL,
    batch_size integer DEFAULT NULL,
    queries integer DEFAULT NULL,
    pairs integer DEFAULT NULL,
    threads integer DEFAULT NULL,
    seed integer DEFAULT NULL
) RETURNS TABLE (
    relation regclass, "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_train';
COMMENT ON FUNCTION monom_train IS
    'trains and stores a model of a table, and scores it beside PostgreSQL on held-out queries';

CREATE FUNCTION monom_train_joins(
    joins text[] DEFAULT NULL,
    workload text[] DEFAULT NULL,
    architecture text DEFAULT NULL,
    distance text DEFAULT NULL,
    labels text DEFAULT NULL,
    device text DEFAULT NULL,
    lambda float8 DEFAULT NULL,
    c float8 DEFAULT NULL,
    hidden integer DEFAULT NULL,
    epochs integer DEFAULT NULL,
    batch_size integer DEFAULT NULL,
    queries integer DEFAULT NULL,
    pairs integer DEFAULT NULL,
    threads integer DEFAULT NULL,
    seed integer DEFAULT NULL
) RETURNS TABLE (
    relation regclass, joins text[], "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_train_joins';
COMMENT ON FUNCTION monom_train_joins IS
    'learns joins written as ''a.x = b.y'', or all foreign keys between your tables, and trains their tables';

CREATE FUNCTION monom_score(
    relation regclass,
    workload text[] DEFAULT NULL,
    queries integer DEFAULT NULL,
    pairs integer DEFAULT NULL,
    seed integer DEFAULT NULL,
    joins boolean DEFAULT NULL
) RETURNS TABLE (
    estimator text, q_error_p25 float8, q_error_median float8, q_error_p75 float8, q_error_p95 float8,
    q_error_p99 float8, q_error_max float8, monom float8, monom_stddev float8,
    consistency float8, stability float8, fidelity_a float8, fidelity_b float8)
    LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME', 'monom_score';
COMMENT ON FUNCTION monom_score IS
    'scores the planner''s estimates for a table, or for its joins, on fresh queries with and without monom';

CREATE FUNCTION monom_estimate(query text) RETURNS float8
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_estimate';
COMMENT ON FUNCTION monom_estimate IS
    'the estimated rows of a query''s FROM and WHERE, before the planner rounds them';

CREATE FUNCTION monom_explain(query text, run boolean DEFAULT false) RETURNS TABLE (
    node text, relations text[], postgres_rows float8, monom_rows float8, actual_rows float8, loops float8,
    learned text[], left_out text[], plan_changed boolean, postgres_ms float8, monom_ms float8)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_explain';
COMMENT ON FUNCTION monom_explain IS
    'each scan and join of a query with both estimates and the clauses learned; with run, what happened';

CREATE FUNCTION monom_history(relation regclass) RETURNS TABLE (
    epoch integer, training_loss float8, training_q_error float8, training_regulariser float8,
    validation_loss float8, validation_q_error float8, validation_regulariser float8, seconds float8)
    LANGUAGE c ROWS 50 AS 'MODULE_PATHNAME', 'monom_history';
COMMENT ON FUNCTION monom_history IS 'the losses of each epoch of a model''s training';

CREATE FUNCTION monom_export(relation regclass) RETURNS bytea
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_export';
COMMENT ON FUNCTION monom_export IS 'a table''s model as one file, with those of the tables joined to it';

CREATE FUNCTION monom_import(relation regclass, model bytea) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_import';
COMMENT ON FUNCTION monom_import IS 'stores a file from monom_export() or monom-trainer as a table''s model';

CREATE FUNCTION monom_drop(relation regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_drop';
COMMENT ON FUNCTION monom_drop IS 'removes a table''s model and its joins';

CREATE FUNCTION monom_drop_joins(joins text[]) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_drop_joins';
COMMENT ON FUNCTION monom_drop_joins IS 'removes learned joins, and keeps the models of their tables';

-- A procedure that commits cannot set its search path, so this one names nothing unqualified.
CREATE PROCEDURE monom_refresh() LANGUAGE plpgsql AS $$
DECLARE
    own record;
BEGIN
    FOR own IN SELECT relation FROM monom_internal.list_models() LOOP
        PERFORM monom_internal.refresh(own.relation);
        COMMIT;
    END LOOP;
END $$;
COMMENT ON PROCEDURE monom_refresh IS
    'trains your stale models again with their stored options, committing after each';

CREATE VIEW monom_models AS
SELECT relation, state, reason, size_bytes, "rows", changed_fraction, columns, joins, architecture, options,
       pg_catalog.to_timestamp(trained_at) AS trained_at, seconds,
       q_error_median, q_error_p95, q_error_p99, monom,
       postgres_q_error_median, postgres_q_error_p95, postgres_q_error_p99, postgres_monom
FROM monom_internal.list_models();
COMMENT ON VIEW monom_models IS 'the models of the tables that you own: their state, training and scores';

CREATE VIEW monom_joins AS
SELECT condition, left_relation, right_relation, size_bytes, architecture, options,
       pg_catalog.to_timestamp(trained_at) AS trained_at, seconds,
       q_error_median, q_error_p95, q_error_p99, monom,
       postgres_q_error_median, postgres_q_error_p95, postgres_q_error_p99, postgres_monom
FROM monom_internal.list_joins();
COMMENT ON VIEW monom_joins IS 'the learned joins between tables that you own';

GRANT SELECT ON monom_models, monom_joins TO PUBLIC;

-- Rights to the internal objects. This comes last, because it changes the search path.
--
-- Default privileges may have granted anything, and TRIGGER or TRUNCATE would get past row security.
DO $$
DECLARE
    grantee text;
BEGIN
    PERFORM pg_catalog.set_config('search_path'::text, 'pg_catalog, pg_temp'::text, true);
    FOR grantee IN
        SELECT 'PUBLIC' UNION
        SELECT rights.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) AS rights
        WHERE rights.grantee NOT IN (0, to_regrole(quote_ident(current_user))::oid)
    LOOP
        EXECUTE format('REVOKE ALL ON SCHEMA monom_internal FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA monom_internal FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON ALL FUNCTIONS IN SCHEMA monom_internal FROM %s', grantee);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA monom_internal TO PUBLIC;
GRANT SELECT, INSERT ON monom_internal.dumped_models TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    monom_internal.marker, monom_internal.dump, monom_internal.restore, monom_internal.canonical_expression,
    monom_internal.refresh, monom_internal.list_models, monom_internal.list_joins
    TO PUBLIC;
