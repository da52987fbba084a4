\echo Use "ALTER EXTENSION monom UPDATE" to load this file. \quit

-- Whoever installs a trusted extension may have put objects in its schema.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Markers. The planner simplifies the expressions of a table's extended statistics, and asks a
-- function's support function to help. So a statistics object that names a function of ours makes
-- every connection load the library in time for its first query.
--
-- A stable function is not called for that, and a support function needs no right to execute it.

CREATE FUNCTION monom_internal.marker_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_marker';

ALTER FUNCTION monom_internal.marker() STABLE SUPPORT monom_internal.marker_support;

-- Never called. Its default is a marker's list of expressions, in the form that the catalog needs.
CREATE FUNCTION monom_internal.marker_template(boolean DEFAULT monom_internal.marker()) RETURNS boolean
    LANGUAGE sql AS 'SELECT $1';

CREATE FUNCTION monom_internal.prepare_marking(regclass) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_prepare_marking';

-- Those of a table and its partitions that need a marker and have none.
CREATE OR REPLACE FUNCTION monom_internal.unmarked(root oid) RETURNS SETOF oid
    LANGUAGE sql ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    SELECT member FROM monom_internal.tree(root) AS member
    WHERE current_setting('shared_preload_libraries') !~ '(^|[,/" ])monom($|[,." ])'
      AND monom_internal.is_served(root)
      AND NOT EXISTS (SELECT FROM monom_internal.markers
                      WHERE relation = member AND namespace = 'pg_catalog'::regnamespace)
$$;

-- Marks a table and its partitions, or with only_new just those that this transaction attached.
--
-- A marker lives in pg_catalog, which pg_dump leaves out, and goes with its table or the extension.
-- It is written straight into the catalog: CREATE STATISTICS would wait for VACUUM, and would show
-- in the event triggers that audit or replicate a user's DDL.
CREATE OR REPLACE FUNCTION monom_internal.add_markers(root oid, only_new boolean DEFAULT false) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    member oid;
    marker oid;
    -- No other role can own an object without a record of that, which would keep it from being dropped.
    bootstrap_superuser CONSTANT oid := 10;
BEGIN
    FOR member IN
        SELECT unmarked FROM monom_internal.unmarked(root)
        WHERE NOT only_new OR EXISTS (SELECT FROM pg_inherits i WHERE age(i.xmin) <= 0
                                      AND i.inhrelid IN (SELECT pg_partition_ancestors(unmarked)))
        ORDER BY 1
    LOOP
        CONTINUE WHEN NOT monom_internal.prepare_marking(member);
        marker := pg_nextoid('pg_statistic_ext', 'oid', 'pg_statistic_ext_oid_index');
        INSERT INTO pg_statistic_ext (oid, stxrelid, stxname, stxnamespace, stxowner, stxstattarget, stxkeys, stxkind, stxexprs)
        SELECT marker, member, format('monom_%s_%s', CASE WHEN relispartition THEN 'partition' ELSE 'table' END, marker),
               'pg_catalog'::regnamespace, bootstrap_superuser, 0, '', '{e}', proargdefaults
        FROM pg_proc template, pg_class marked
        WHERE template.oid = 'monom_internal.marker_template'::regproc AND marked.oid = member AND proargdefaults IS NOT NULL;
        CONTINUE WHEN NOT FOUND;
        INSERT INTO pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
        VALUES ('pg_statistic_ext'::regclass, marker, 0, 'pg_class'::regclass, member, 0, 'a'),
               ('pg_statistic_ext'::regclass, marker, 0, 'pg_proc'::regclass, 'monom_internal.marker'::regproc, 0, 'a');
    END LOOP;
END $$;

-- Removes a table's markers from the catalog, or with only_dumped those in a user's schema: LIKE
-- copies a marker there, and 0.1.0 made its markers there.
CREATE FUNCTION monom_internal.erase_markers(marked oid, only_dumped boolean) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    marker oid;
BEGIN
    FOR marker IN
        SELECT s.oid FROM monom_internal.markers JOIN pg_statistic_ext s ON (stxname, stxnamespace) = (name, namespace)
        WHERE relation = marked AND NOT (only_dumped AND namespace = 'pg_catalog'::regnamespace)
    LOOP
        EXIT WHEN NOT monom_internal.prepare_marking(marked);
        DELETE FROM pg_statistic_ext WHERE oid = marker;
        DELETE FROM pg_statistic_ext_data WHERE stxoid = marker;
        DELETE FROM pg_depend WHERE classid = 'pg_statistic_ext'::regclass AND objid = marker;
        DELETE FROM pg_description WHERE classoid = 'pg_statistic_ext'::regclass AND objoid = marker;
        DELETE FROM pg_shdepend WHERE classid = 'pg_statistic_ext'::regclass AND objid = marker
            AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
    END LOOP;
END $$;

-- Removes the markers of a table and its partitions that no model needs, and those that pg_dump would write.
CREATE OR REPLACE FUNCTION monom_internal.remove_markers(root oid) RETURNS void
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

-- Dumps. For a role that may not execute dump(), its support function puts a row of NULLs in its place.

CREATE FUNCTION monom_internal.dump_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'monom_dump_support';

ALTER FUNCTION monom_internal.dump() SUPPORT monom_internal.dump_support;

SELECT pg_extension_config_dump(
    'monom_internal.dumped_models',
    'WHERE false UNION ALL SELECT * FROM monom_internal.dump() WHERE relation IS NOT NULL');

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

-- DDL. These triggers never stop a command, give up on any lock that they cannot have at once, and
-- need the library only when a command touches a trained table or what its model uses.

CREATE FUNCTION monom_internal.report_losses(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_report_losses';

-- Tells the user of the models that a change to some tables, types, functions or collations has hurt.
-- A binding names the objects that its model uses, and a chance match costs only a needless look.
CREATE FUNCTION monom_internal.report_changes(tables oid[], objects oid[]) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    touched regclass;
BEGIN
    IF tables <> '{}' OR objects <> '{}' THEN
        FOR touched IN
            SELECT relation FROM monom_internal.models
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
        FOR trained IN SELECT relation FROM monom_internal.models WHERE relation = ANY (dropped) LOOP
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

CREATE OR REPLACE FUNCTION monom_internal.after_table_change() RETURNS event_trigger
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

-- A new type's USING clause may change every value of its column. PostgreSQL does not say which
-- columns those are, but it has just changed their rows in the catalog and dropped their statistics.
CREATE OR REPLACE FUNCTION monom_internal.before_rewrite() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    for_new_type CONSTANT integer := 4;
BEGIN
    IF pg_event_trigger_table_rewrite_reason() & for_new_type <> 0 THEN
        UPDATE monom_internal.models
        SET binding = jsonb_set(binding::jsonb, '{retyped}', coalesce(binding::jsonb -> 'retyped', '[]') || to_jsonb(ARRAY(
            SELECT attnum FROM pg_attribute a
            WHERE attrelid = relation AND attnum > 0 AND age(a.xmin) <= 0
              AND NOT coalesce(binding::jsonb -> 'retyped', '[]') @> to_jsonb(attnum)
              AND NOT EXISTS (SELECT FROM pg_statistic WHERE (starelid, staattnum) = (attrelid, attnum)))))::text
        WHERE binding <> '' AND (relation = pg_event_trigger_table_rewrite_oid()
                                 OR relation IN (SELECT pg_partition_ancestors(pg_event_trigger_table_rewrite_oid())));
    END IF;
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'monom could not set aside the columns of a rewritten table: %', SQLERRM;
END $$;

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

-- monom_score gains two result columns, and the training functions the argument "size". Replacing them
-- would lose their grants and the views that call them.
--
-- Whoever installed the extension may have added members of the same names. So each function is found
-- by its exact signature and owner, and nothing of its definition is printed and parsed again.
DO $$
DECLARE
    options CONSTANT text :=
        'workload text[] DEFAULT NULL, architecture text DEFAULT NULL, distance text DEFAULT NULL, labels text DEFAULT NULL,
         device text DEFAULT NULL, lambda float8 DEFAULT NULL, c float8 DEFAULT NULL, hidden integer DEFAULT NULL,
         epochs integer DEFAULT NULL, batch_size integer DEFAULT NULL, queries integer DEFAULT NULL, pairs integer DEFAULT NULL,
         threads integer DEFAULT NULL, seed integer DEFAULT NULL, size text DEFAULT NULL';
    results CONSTANT text :=
        '"rows" bigint, size_bytes bigint, seconds float8,
         q_error_median float8, q_error_p95 float8, q_error_p99 float8, monom float8,
         postgres_q_error_median float8, postgres_q_error_p95 float8, postgres_q_error_p99 float8, postgres_monom float8,
         workload_used integer';
    option_types CONSTANT text := 'text[], text, text, text, text, float8, float8, int4, int4, int4, int4, int4, int4, int4';
    released regprocedure;
    definition text;
BEGIN
    FOR released, definition IN VALUES
        (('@extschema@.monom_train(regclass, text[], ' || option_types || ')')::regprocedure,
         format('(relation regclass, columns text[] DEFAULT NULL, %s) RETURNS TABLE (relation regclass, %s)', options, results)),
        (('@extschema@.monom_train_joins(text[], ' || option_types || ')')::regprocedure,
         format('(joins text[] DEFAULT NULL, %s) RETURNS TABLE (relation regclass, joins text[], %s)', options, results)),
        ('@extschema@.monom_score(regclass, text[], int4, int4, int4, boolean)'::regprocedure,
         '(relation regclass, workload text[] DEFAULT NULL, queries integer DEFAULT NULL, pairs integer DEFAULT NULL,
           seed integer DEFAULT NULL, joins boolean DEFAULT NULL) RETURNS TABLE (
           estimator text, q_error_p25 float8, q_error_median float8, q_error_p75 float8, q_error_p95 float8,
           q_error_p99 float8, q_error_max float8, monom float8, monom_stddev float8,
           consistency float8, stability float8, fidelity_a float8, fidelity_b float8,
           groups_q_error_median float8, groups_q_error_p95 float8)')
    LOOP
        -- A default can only be copied from another function.
        EXECUTE format('CREATE FUNCTION monom_internal.widened %s LANGUAGE c AS %L, %L', definition, 'MODULE_PATHNAME', 'monom_train');
        UPDATE pg_proc
        SET (pronargs, pronargdefaults, proargtypes, proallargtypes, proargmodes, proargnames, proargdefaults) = (
            SELECT pronargs, pronargdefaults, proargtypes, proallargtypes, proargmodes, proargnames, proargdefaults
            FROM pg_proc WHERE proname = 'widened' AND pronamespace = 'monom_internal'::regnamespace)
        WHERE oid = released
          AND pg_has_role(proowner, (SELECT relowner FROM pg_class WHERE oid = 'monom_internal.models'::regclass), 'USAGE');
        IF NOT FOUND THEN
            RAISE 'function % does not belong to the owner of monom''s other objects', released
                USING ERRCODE = 'insufficient_privilege', HINT = 'Give it to the owner of the table monom_internal.models.';
        END IF;
        DROP FUNCTION monom_internal.widened;
    END LOOP;
END $$;

CREATE FUNCTION monom_internal.accept_old_signatures() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_accept_old_signatures';

-- A dump of 0.1.0 grants and revokes those functions by their old arguments.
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

-- Watching.

CREATE FUNCTION monom_internal.list_queries() RETURNS TABLE (
    query text, calls bigint, postgres_ms float8, monom_ms float8, q_error float8, estimator text, reason text)
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_list_queries';

CREATE VIEW @extschema@.monom_queries AS SELECT * FROM monom_internal.list_queries();
COMMENT ON VIEW @extschema@.monom_queries IS
    'the watched statements of this database: their times under each estimator, and their worst estimates';
GRANT SELECT ON @extschema@.monom_queries TO PUBLIC;

CREATE FUNCTION @extschema@.monom_advise(workload text[] DEFAULT NULL)
    RETURNS TABLE (command text, reason text, seconds float8)
    LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'monom_advise';
COMMENT ON FUNCTION @extschema@.monom_advise(text[]) IS
    'what to train for the watched statements, or for a workload, as commands to run; it changes nothing';

COMMENT ON PROCEDURE @extschema@.monom_refresh() IS
    'trains your stale and unusable models again with their stored options, committing after each';

-- What 0.1.0 stored: its markers move, those that no model needs go, and its expressions are parsed.

CREATE FUNCTION monom_internal.rebind(regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'monom_rebind';

DO $$
DECLARE
    trained regclass;
BEGIN
    PERFORM monom_internal.warn_if_published();
    PERFORM monom_internal.sweep();
    PERFORM monom_internal.erase_markers(relation, only_dumped => true) FROM monom_internal.markers;
    FOR trained IN SELECT relation FROM monom_internal.models ORDER BY 1 LOOP
        PERFORM monom_internal.add_markers(trained), monom_internal.rebind(trained);
    END LOOP;
END $$;

DROP FUNCTION monom_internal.rebind;

-- Default privileges may have granted the new functions to anyone.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC' UNION
        SELECT rights.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) AS rights
        WHERE rights.grantee NOT IN (0, to_regrole(quote_ident(current_user))::oid)
    LOOP
        EXECUTE format(
            'REVOKE ALL ON FUNCTION monom_internal.marker_support, monom_internal.marker_template, monom_internal.erase_markers,
                 monom_internal.prepare_marking, monom_internal.after_statistics_change, monom_internal.dump_support,
                 monom_internal.warn_if_published, monom_internal.after_publication_change, monom_internal.disown_binding,
                 monom_internal.report_losses, monom_internal.report_changes, monom_internal.after_definition_change,
                 monom_internal.accept_old_signatures, monom_internal.before_grant, monom_internal.list_queries
             FROM %s', grantee);
    END LOOP;
END $$;
GRANT EXECUTE ON FUNCTION monom_internal.list_queries TO PUBLIC;
