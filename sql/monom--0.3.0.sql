\echo Use "CREATE EXTENSION monom" to load this file. \quit

-- Whoever installs a trusted extension may have put objects in its schema.
SET LOCAL search_path = pg_catalog, pg_temp;

-- The library does not watch the statements of a routine in monom_internal that has a SET clause or is a procedure.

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

-- Uncompressed, so that a new backend loads a model quickly. Row security with no policy
-- keeps out even those whom default privileges or pg_read_all_data would let in.
ALTER TABLE monom_internal.models ALTER model SET STORAGE EXTERNAL, ENABLE ROW LEVEL SECURITY;
ALTER TABLE monom_internal.join_sets ALTER model SET STORAGE EXTERNAL, ENABLE ROW LEVEL SECURITY;

-- The statements that monom_pin() holds to one estimator. Query IDs change with OIDs, so a dump leaves them out.
CREATE TABLE monom_internal.pins (
    queryid text COLLATE "C" PRIMARY KEY,
    estimator text NOT NULL
);
ALTER TABLE monom_internal.pins ENABLE ROW LEVEL SECURITY;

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

-- Removes the models and join sets that belong to no table, without waiting for anyone else who is doing so.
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

CREATE FUNCTION monom_internal.read_store() RETURNS TABLE (relation regclass, binding text)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_read_store';

-- Returns the store's rows for the event triggers. Above READ COMMITTED, SQL would miss the newest models, and
-- would make the user's DDL conflict with other SERIALIZABLE transactions, so the library reads it.
CREATE FUNCTION monom_internal.trained() RETURNS TABLE (relation regclass, binding text)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed' THEN
        RETURN QUERY SELECT stored.relation, stored.binding FROM monom_internal.models stored;
    ELSE
        RETURN QUERY SELECT * FROM monom_internal.read_store();
    END IF;
END $$;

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

-- For a role that may not execute dump(), this puts a row of NULLs in place of the call.
CREATE FUNCTION monom_internal.dump_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_dump_support';

CREATE FUNCTION monom_internal.dump() RETURNS SETOF monom_internal.dumped_models
    LANGUAGE c SUPPORT monom_internal.dump_support AS 'MODULE_PATHNAME', 'monom_dump';

SELECT pg_extension_config_dump(
    'monom_internal.dumped_models',
    'WHERE false UNION ALL SELECT * FROM monom_internal.dump() WHERE relation IS NOT NULL');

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

-- Markers. The planner simplifies the expressions of a table's extended statistics, and asks a
-- function's support function to help. So a statistics object that names a function of ours makes
-- every backend load the library in time for its first query.
--
-- The planner does not call a stable function to simplify it, and a support function needs no EXECUTE privilege.

CREATE FUNCTION monom_internal.marker_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_marker';

CREATE FUNCTION monom_internal.marker() RETURNS boolean
    LANGUAGE c STABLE PARALLEL SAFE SUPPORT monom_internal.marker_support AS 'MODULE_PATHNAME', 'monom_marker';

-- This function is never called. Its default is a marker's list of expressions, in the form that the catalog needs.
CREATE FUNCTION monom_internal.marker_template(boolean DEFAULT monom_internal.marker()) RETURNS boolean
    LANGUAGE sql AS 'SELECT $1';

CREATE VIEW monom_internal.markers AS
    SELECT s.stxrelid AS relation, s.stxnamespace AS namespace, s.stxowner AS owner, s.stxname AS name,
           s.stxnamespace::regnamespace::text || '.'::text || pg_catalog.quote_ident(s.stxname::text) AS qualified_name
    FROM pg_catalog.pg_depend d JOIN pg_catalog.pg_statistic_ext s ON s.oid = d.objid
    WHERE d.classid = 'pg_catalog.pg_statistic_ext'::regclass::oid AND d.refclassid = 'pg_catalog.pg_proc'::regclass::oid
      AND d.refobjid = 'monom_internal.marker()'::regprocedure::oid;

-- Returns a table and its partitions. Unlike pg_partition_tree(), this locks none of them.
CREATE FUNCTION monom_internal.tree(root oid) RETURNS SETOF oid
    LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE tree (member) AS (
        SELECT root
        UNION ALL
        SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = member
        WHERE (SELECT relispartition FROM pg_class WHERE oid = inhrelid))
    SELECT member FROM tree
$$;

-- Whether a table, or a partitioned table above it, has a model.
CREATE FUNCTION monom_internal.is_served(oid) RETURNS boolean
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM monom_internal.trained()
                   WHERE relation = ANY ($1 || ARRAY(SELECT pg_partition_ancestors($1)::oid)))
$$;

-- Returns the table and those of its partitions that need a marker and have none.
CREATE FUNCTION monom_internal.unmarked(root oid) RETURNS SETOF oid
    LANGUAGE sql ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    SELECT member FROM monom_internal.tree(root) AS member
    WHERE current_setting('shared_preload_libraries') !~ '(^|[,/" ])monom($|[,." ])'
      AND monom_internal.is_served(root)
      AND NOT EXISTS (SELECT FROM monom_internal.markers
                      WHERE relation = member AND namespace = 'pg_catalog'::regnamespace)
$$;

CREATE FUNCTION monom_internal.add_marker(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_add_marker';

-- Marks a table and its partitions, or with only_new just those that this transaction attached.
CREATE FUNCTION monom_internal.add_markers(root oid, only_new boolean DEFAULT false) RETURNS void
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

-- Removes a table's markers, or with only_dumped those in a user's schema: LIKE copies a marker
-- there, and 0.1.0 made its markers there.
CREATE FUNCTION monom_internal.erase_markers(marked oid, only_dumped boolean) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_erase_markers';

-- Removes the markers of a table and its partitions that no model needs, and those that pg_dump would write.
CREATE FUNCTION monom_internal.remove_markers(root oid) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    marked oid;
BEGIN
    FOR marked IN SELECT DISTINCT relation FROM monom_internal.markers WHERE relation IN (SELECT monom_internal.tree(root)) LOOP
        PERFORM monom_internal.erase_markers(marked, only_dumped => monom_internal.is_served(marked));
    END LOOP;
END $$;

-- A restore of a 0.1.0 dump names each of its markers for the last time when it sets the owner.
CREATE FUNCTION monom_internal.after_statistics_change() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
BEGIN
    IF current_query() ~ '^[[:space:]]*ALTER STATISTICS [^;]+ OWNER TO [^;]+;?[[:space:]]*$' THEN
        PERFORM monom_internal.erase_markers(stxrelid, only_dumped => true)
        FROM pg_event_trigger_ddl_commands() JOIN pg_statistic_ext s ON (classid, objid) = (s.tableoid, s.oid)
        WHERE stxname ~ '^monom_(table|partition)_';
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not remove a marker of version 0.1.0: %', SQLERRM
        USING HINT = 'CALL monom_refresh() removes it.';
END $$;

-- Logical replication. No ordinary table can be kept out of a publication FOR ALL TABLES.

CREATE FUNCTION monom_internal.warn_if_published() RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    publications text;
BEGIN
    SELECT string_agg(format('"%s"', pubname), ', ' ORDER BY pubname) INTO publications
    FROM pg_publication p
    WHERE puballtables
       OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = 'monom_internal'::regnamespace)
       OR EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid
                  AND prrelid IN ('monom_internal.models'::regclass, 'monom_internal.join_sets'::regclass));
    IF publications IS NOT NULL THEN
        RAISE WARNING 'publication % includes the tables in which monom stores its models', publications
            USING DETAIL = 'Storing a model halts each subscriber that lacks those tables, and sends it the trained table''s values.',
                  HINT = 'Publish FOR TABLES IN SCHEMA instead, or create the tables on each subscriber as monom''s operating guide shows.';
    END IF;
END $$;

CREATE FUNCTION monom_internal.after_publication_change() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM monom_internal.warn_if_published();
END $$;

-- A binding numbers the publisher's columns. A subscriber that began as a copy of the same cluster has
-- the same identity and may have the same OIDs, so only the row's arrival tells that it is not its own.
CREATE FUNCTION monom_internal.disown_binding() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.binding <> '' AND pg_replication_origin_session_is_setup() THEN
        NEW.binding := jsonb_set(NEW.binding::jsonb - 'resolved', '{baseline,database}', '[0, 0]')::text;
    END IF;
    RETURN NEW;
EXCEPTION WHEN data_exception THEN
    -- The library refuses a damaged binding, and replication must go on.
    RETURN NEW;
END $$;

CREATE TRIGGER disown_binding BEFORE INSERT OR UPDATE ON monom_internal.models
    FOR EACH ROW EXECUTE FUNCTION monom_internal.disown_binding();
ALTER TABLE monom_internal.models ENABLE REPLICA TRIGGER disown_binding;

-- DDL. These triggers never stop a command, and give up on any lock that they cannot have at once. They
-- parse no stored text, since they run as a superuser for whoever gave the command.

CREATE FUNCTION monom_internal.forget(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_forget';

CREATE FUNCTION monom_internal.report_losses(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_report_losses';

-- Tells the user of the models that a change to some tables, types, functions or collations has affected.
-- A binding names the objects that its model uses, and a chance match costs only a needless look.
CREATE FUNCTION monom_internal.report_changes(tables oid[], objects oid[]) RETURNS void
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

CREATE FUNCTION monom_internal.after_drop() RETURNS event_trigger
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

CREATE FUNCTION monom_internal.after_table_change() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    command record;
BEGIN
    FOR command IN
        SELECT DISTINCT c.oid, c.relkind, c.relispartition, e.command_tag LIKE 'CREATE %' AS is_new
        FROM pg_event_trigger_ddl_commands() e JOIN pg_class c ON c.oid = e.objid
        WHERE e.classid = 'pg_class'::regclass AND c.relkind IN ('r', 'p', 'm', 'f')
    LOOP
        -- A restore with --disable-triggers must still reach the store.
        IF command.oid = 'monom_internal.dumped_models'::regclass THEN
            IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = command.oid AND tgname = 'restore_row' AND tgenabled <> 'A') THEN
                ALTER TABLE monom_internal.dumped_models ENABLE ALWAYS TRIGGER restore_row;
            END IF;
        END IF;
        IF command.is_new THEN
            -- LIKE copies a marker.
            PERFORM monom_internal.remove_markers(command.oid);
        ELSE
            -- A change to a parent's column reaches its children, which may have models of their own.
            PERFORM monom_internal.report_changes(
                ARRAY(WITH RECURSIVE family (member) AS (
                          SELECT command.oid UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = member)
                      SELECT member FROM family),
                '{}');
        END IF;
        -- Partitions may have been attached or detached.
        IF (command.relkind = 'p' OR command.relispartition) AND monom_internal.is_served(command.oid) THEN
            PERFORM monom_internal.add_markers(command.oid, only_new => true);
            PERFORM monom_internal.remove_markers(c.oid)
            FROM monom_internal.markers m JOIN pg_class c ON c.oid = m.relation
            WHERE starts_with(m.name, 'monom_partition_') AND NOT c.relispartition;
        END IF;
    END LOOP;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not update its markers: %', SQLERRM;
END $$;

CREATE FUNCTION monom_internal.after_definition_change() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
BEGIN
    PERFORM monom_internal.report_changes('{}', ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands()));
END $$;

CREATE FUNCTION monom_internal.note_retyped(regclass, smallint[]) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_note_retyped';

-- A new type's USING clause may change every value of its column. PostgreSQL does not say which
-- columns those are, but it has just changed their rows in the catalog and dropped their statistics.
CREATE FUNCTION monom_internal.before_rewrite() RETURNS event_trigger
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

CREATE EVENT TRIGGER monom_after_drop ON sql_drop EXECUTE FUNCTION monom_internal.after_drop();
CREATE EVENT TRIGGER monom_after_table_change ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'CREATE SCHEMA')
    EXECUTE FUNCTION monom_internal.after_table_change();
CREATE EVENT TRIGGER monom_before_rewrite ON table_rewrite EXECUTE FUNCTION monom_internal.before_rewrite();
ALTER EVENT TRIGGER monom_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_after_table_change ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_before_rewrite ENABLE ALWAYS;

CREATE EVENT TRIGGER monom_after_definition_change ON ddl_command_end
    WHEN TAG IN ('CREATE FUNCTION', 'ALTER TYPE', 'ALTER COLLATION')
    EXECUTE FUNCTION monom_internal.after_definition_change();
CREATE EVENT TRIGGER monom_after_statistics_change ON ddl_command_end WHEN TAG IN ('ALTER STATISTICS')
    EXECUTE FUNCTION monom_internal.after_statistics_change();
CREATE EVENT TRIGGER monom_after_publication_change ON ddl_command_end WHEN TAG IN ('CREATE PUBLICATION', 'ALTER PUBLICATION')
    EXECUTE FUNCTION monom_internal.after_publication_change();
ALTER EVENT TRIGGER monom_after_definition_change ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_after_statistics_change ENABLE ALWAYS;
ALTER EVENT TRIGGER monom_after_publication_change ENABLE ALWAYS;

CREATE FUNCTION monom_internal.expect_drop() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_expect_drop';

-- Has the library remove the copies of the models at commit, if the extension is gone by then. None of
-- the extension's triggers outlasts it to do that.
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

CREATE FUNCTION monom_internal.accept_old_signatures() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_accept_old_signatures';

-- A dump of 0.1.0 names the training functions by their old arguments in GRANT and REVOKE.
CREATE FUNCTION monom_internal.before_grant() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF strpos(lower(current_query()), 'monom_train') > 0 THEN
        PERFORM monom_internal.accept_old_signatures();
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not look for its functions in this command: %', SQLERRM;
END $$;

CREATE EVENT TRIGGER monom_before_grant ON ddl_command_start WHEN TAG IN ('GRANT', 'REVOKE')
    EXECUTE FUNCTION monom_internal.before_grant();
ALTER EVENT TRIGGER monom_before_grant ENABLE ALWAYS;

-- The other functions that the interface is built on.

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

CREATE FUNCTION monom_internal.list_queries() RETURNS TABLE (
    query text, calls bigint, postgres_ms float8, monom_ms float8, q_error float8, estimator text, reason text,
    queryid bigint, role regrole, postgres_calls bigint, monom_calls bigint, saved_ms float8, last_call float8,
    postgres_plan text, monom_plan text,
    overhead_ms float8, is_improved boolean, is_reverted boolean, difference text, comparison json)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_list_queries';

CREATE FUNCTION monom_internal.status() RETURNS TABLE (
    saved_ms float8, statements_improved bigint, statements_reverted bigint, stale_models bigint, last_round float8,
    problem text, first_round float8, rounds bigint, worker_seconds float8)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_list_status';

CREATE FUNCTION monom_internal.list_jobs() RETURNS TABLE (
    round bigint, ended_at float8, seconds float8, action text, tables text, outcome text, error text)
    LANGUAGE c ROWS 50 AS 'MODULE_PATHNAME', 'monom_list_jobs';

-- The routines that monom_advise()'s commands call. A superuser may run those, so they are in a schema where
-- no other role can add an overload. They take names and numbers, and find expressions and stored
-- options themselves, so that a command holds no SQL that another role wrote.

CREATE FUNCTION monom_internal.advised_monom_train(
    relation regclass, columns text[], expressions bigint[] DEFAULT '{}'
) RETURNS TABLE (
    relation regclass, "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_train_advised';

-- "columns" is an object with a list of column names for each table that is to learn more.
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

-- The interface.

CREATE FUNCTION @extschema@.monom_train(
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
    seed integer DEFAULT NULL,
    size text DEFAULT NULL
) RETURNS TABLE (
    relation regclass, "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'monom_train';
COMMENT ON FUNCTION @extschema@.monom_train(
    regclass, text[], text[], text, text, text, text, float8, float8, int4, int4, int4, int4, int4, int4, int4, text) IS
    'trains and stores a model of a table, and scores it beside PostgreSQL on held-out queries';

CREATE FUNCTION @extschema@.monom_train_joins(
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
    seed integer DEFAULT NULL,
    size text DEFAULT NULL
) RETURNS TABLE (
    relation regclass, joins text[], "rows" bigint, size_bytes bigint, seconds float8,
    q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
    postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
    workload_used integer)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_train_joins';
COMMENT ON FUNCTION @extschema@.monom_train_joins(
    text[], text[], text, text, text, text, float8, float8, int4, int4, int4, int4, int4, int4, int4, text) IS
    'learns joins written as ''a.x = b.y'', or all foreign keys between your tables, and trains their tables';

CREATE FUNCTION @extschema@.monom_score(
    relation regclass,
    workload text[] DEFAULT NULL,
    queries integer DEFAULT NULL,
    pairs integer DEFAULT NULL,
    seed integer DEFAULT NULL,
    joins boolean DEFAULT NULL
) RETURNS TABLE (
    estimator text, q_error_p25 float8, q_error_median float8, q_error_p75 float8, q_error_p95 float8,
    q_error_p99 float8, q_error_max float8, monom float8, monom_stddev float8,
    consistency float8, stability float8, fidelity_a float8, fidelity_b float8,
    groups_q_error_median float8, groups_q_error_p95 float8)
    LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME', 'monom_score';
COMMENT ON FUNCTION @extschema@.monom_score(regclass, text[], int4, int4, int4, boolean) IS
    'scores the planner''s estimates for a table, or for its joins, on fresh queries with and without monom';

CREATE FUNCTION @extschema@.monom_estimate(query text) RETURNS float8
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_estimate';
COMMENT ON FUNCTION @extschema@.monom_estimate(text) IS
    'the estimated rows of a query''s FROM and WHERE, before the planner rounds them';

CREATE FUNCTION @extschema@.monom_explain(query text, run boolean DEFAULT false) RETURNS TABLE (
    node text, relations text[], postgres_rows float8, monom_rows float8, actual_rows float8, loops float8,
    learned text[], left_out text[], plan_changed boolean, postgres_ms float8, monom_ms float8)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_explain';
COMMENT ON FUNCTION @extschema@.monom_explain(text, boolean) IS
    'each scan and join of a query with both estimates and the clauses learned; with run, what happened';

CREATE FUNCTION @extschema@.monom_history(relation regclass) RETURNS TABLE (
    epoch integer, training_loss float8, training_q_error float8, training_regulariser float8,
    validation_loss float8, validation_q_error float8, validation_regulariser float8, seconds float8)
    LANGUAGE c ROWS 50 AS 'MODULE_PATHNAME', 'monom_history';
COMMENT ON FUNCTION @extschema@.monom_history(regclass) IS 'the losses of each epoch of a model''s training';

CREATE FUNCTION @extschema@.monom_export(relation regclass) RETURNS bytea
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_export';
COMMENT ON FUNCTION @extschema@.monom_export(regclass) IS 'a table''s model as one file, with those of the tables joined to it';

CREATE FUNCTION @extschema@.monom_import(relation regclass, model bytea) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_import';
COMMENT ON FUNCTION @extschema@.monom_import(regclass, bytea) IS 'stores a file from monom_export() or monom-trainer as a table''s model';

CREATE FUNCTION @extschema@.monom_drop(relation regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_drop';
COMMENT ON FUNCTION @extschema@.monom_drop(regclass) IS 'removes a table''s model and its joins';

CREATE FUNCTION @extschema@.monom_drop_joins(joins text[]) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_drop_joins';
COMMENT ON FUNCTION @extschema@.monom_drop_joins(text[]) IS 'removes learned joins, and keeps the models of their tables';

-- A procedure that commits cannot set its search path, so this one names nothing unqualified.
CREATE PROCEDURE @extschema@.monom_refresh() LANGUAGE plpgsql AS $$
DECLARE
    own record;
BEGIN
    FOR own IN SELECT relation FROM monom_internal.list_models() LOOP
        PERFORM monom_internal.refresh(own.relation);
        COMMIT;
    END LOOP;
END $$;
COMMENT ON PROCEDURE @extschema@.monom_refresh() IS
    'trains your stale and unusable models again with their stored options, committing after each';

CREATE VIEW @extschema@.monom_models AS
SELECT relation, state, reason, size_bytes, "rows", changed_fraction, columns, joins, architecture, options,
       to_timestamp(trained_at) AS trained_at, seconds,
       q_error_median, q_error_p95, q_error_p99, monom,
       postgres_q_error_median, postgres_q_error_p95, postgres_q_error_p99, postgres_monom
FROM monom_internal.list_models();
COMMENT ON VIEW @extschema@.monom_models IS 'the models of the tables that you own: their state, training and scores';

CREATE VIEW @extschema@.monom_joins AS
SELECT condition, left_relation, right_relation, size_bytes, architecture, options,
       to_timestamp(trained_at) AS trained_at, seconds,
       q_error_median, q_error_p95, q_error_p99, monom,
       postgres_q_error_median, postgres_q_error_p95, postgres_q_error_p99, postgres_monom
FROM monom_internal.list_joins();
COMMENT ON VIEW @extschema@.monom_joins IS 'the learned joins between tables that you own';

CREATE VIEW @extschema@.monom_queries AS
SELECT query, calls, postgres_ms, monom_ms, q_error, estimator, reason, queryid, role, postgres_calls, monom_calls,
       saved_ms, to_timestamp(last_call) AS last_call, postgres_plan, monom_plan
FROM monom_internal.list_queries();
COMMENT ON VIEW @extschema@.monom_queries IS
    'the watched statements of this database: their times under each estimator, and their worst estimates';

CREATE FUNCTION @extschema@.monom_advise(workload text[] DEFAULT NULL)
    RETURNS TABLE (command text, reason text, seconds float8)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_advise';
COMMENT ON FUNCTION @extschema@.monom_advise(text[]) IS
    'what to train for the watched statements, or for a workload, as commands to run; it changes nothing';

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

GRANT SELECT ON @extschema@.monom_models, @extschema@.monom_joins, @extschema@.monom_queries, @extschema@.monom_status TO PUBLIC;

-- Privileges on the internal objects, monom_pin() and monom_reset(). Default privileges may have granted anything,
-- and TRIGGER or TRUNCATE would get past row security.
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
        EXECUTE format('REVOKE ALL ON SCHEMA monom_internal FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA monom_internal FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON ALL ROUTINES IN SCHEMA monom_internal FROM %s', grantee);
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', controls, grantee);
    END LOOP;
END $$;
GRANT USAGE ON SCHEMA monom_internal TO PUBLIC;
GRANT SELECT, INSERT ON monom_internal.dumped_models TO PUBLIC;
GRANT EXECUTE ON ROUTINE
    monom_internal.marker, monom_internal.dump, monom_internal.restore, monom_internal.canonical_expression,
    monom_internal.refresh, monom_internal.list_models, monom_internal.list_joins, monom_internal.list_queries,
    monom_internal.status, monom_internal.list_jobs,
    monom_internal.advised_monom_train, monom_internal.advised_monom_train_joins, monom_internal.advised_monom_refresh
    TO PUBLIC;

DO $$ BEGIN PERFORM monom_internal.warn_if_published(); END $$;
