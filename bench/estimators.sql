-- The estimators to compare. Each has a copy of the tables in its own schema, so that all can be timed in turn.

CREATE TABLE bench.estimators (
    ordinal integer, schema name, name text, options text, design bench.design, seconds float8, bytes bigint);
INSERT INTO bench.estimators VALUES
    (1, 'stock', 'PostgreSQL', NULL),
    (2, 'statistics', 'CREATE STATISTICS', NULL),
    (3, 'classic', 'classic, lambda 0', $$architecture => 'classic', lambda => 0$$),
    (4, 'regularised', 'classic, lambda 1', $$architecture => 'classic', lambda => 1$$),
    (5, 'monotone', 'monotone', $$architecture => 'monotone'$$);

CREATE PROCEDURE bench.try_index(definition text) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE definition;
EXCEPTION WHEN OTHERS THEN
    RAISE NOTICE 'left out an index: %', SQLERRM;
END $$;

CREATE FUNCTION bench.tables(schema name) RETURNS SETOF regclass LANGUAGE sql AS $$
    SELECT oid FROM pg_class WHERE relnamespace = schema::text::regnamespace AND relkind = 'r' ORDER BY relname
$$;

-- Makes unqualified names refer to this estimator's tables until the transaction ends.
CREATE FUNCTION bench.use(estimator bench.estimators) RETURNS void LANGUAGE sql AS $$
    SELECT set_config('search_path', estimator.schema, true),
           set_config('monom.enabled', (estimator.options IS NOT NULL)::text, true)
$$;

CREATE PROCEDURE bench.copy_tables(schema name, originals regclass[]) LANGUAGE plpgsql
SET client_min_messages = warning AS $$
DECLARE
    name name;
BEGIN
    EXECUTE format('DROP SCHEMA IF EXISTS %I CASCADE; CREATE SCHEMA %1$I', schema);
    FOR name IN SELECT relname FROM pg_class WHERE oid = ANY (originals) LOOP
        EXECUTE format('CREATE TABLE %I.%I (LIKE public.%2$I INCLUDING INDEXES); INSERT INTO %1$I.%2$I TABLE public.%2$I',
                       schema, name);
    END LOOP;
END $$;

CREATE FUNCTION bench.seconds_of(statement text) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz := clock_timestamp();
BEGIN
    EXECUTE statement;
    RETURN extract(epoch FROM clock_timestamp() - started);
END $$;

CREATE PROCEDURE bench.analyze(own_schema name, target integer, chosen bench.design DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    relation regclass;
    elapsed float8 := 0;
BEGIN
    PERFORM set_config('default_statistics_target', target::text, true);
    FOR relation IN SELECT bench.tables(own_schema) LOOP
        CALL bench.declare_statistics(relation, chosen);
        elapsed := elapsed + bench.seconds_of(format('ANALYZE %s', relation));
    END LOOP;
    UPDATE bench.estimators
    SET (design, seconds, bytes) = (SELECT chosen, elapsed, sum(bench.statistics_bytes(t)) FROM bench.tables(own_schema) t)
    WHERE schema = own_schema;
END $$;

-- Keeps the design that does best on the first 300 test queries, which favours CREATE STATISTICS.
CREATE PROCEDURE bench.choose_statistics() LANGUAGE plpgsql AS $$
DECLARE
    estimator bench.estimators := (SELECT e FROM bench.estimators e WHERE schema = 'statistics');
    design bench.design;
    best bench.design;
    error float8;
    min_error float8 := 'Infinity';
BEGIN
    INSERT INTO bench.related SELECT t, r.* FROM bench.tables('statistics') t, bench.relatedness(t) r;
    PERFORM bench.use(estimator);
    FOREACH design IN ARRAY enum_range(design) LOOP
        CALL bench.analyze('statistics', 10000, design);
        SELECT exp(avg(ln(bench.q_error(sql, true_rows)))) INTO error FROM bench.queries WHERE number <= 300;
        RAISE INFO '%: geometric mean Q-error %', design, round(error::numeric, 3);
        IF error < min_error THEN
            SELECT design, error INTO best, min_error;
        END IF;
    END LOOP;
    IF best <> design THEN
        CALL bench.analyze('statistics', 10000, best);
    END IF;
END $$;

CREATE PROCEDURE bench.train(own_schema name, original regclass, joins text[], more_options text) LANGUAGE plpgsql
SET client_min_messages = warning AS $$
DECLARE
    estimator bench.estimators := (SELECT e FROM bench.estimators e WHERE schema = own_schema);
    options text := concat_ws(', ', estimator.options, nullif(more_options, ''));
    started timestamptz := clock_timestamp();
    size bigint;
BEGIN
    RAISE INFO 'training %', estimator.name;
    PERFORM bench.use(estimator);
    EXECUTE 'SELECT sum(size_bytes) FROM public.' || CASE cardinality(joins)
        WHEN 0 THEN format('monom_train(%L, %s)', (SELECT format('%I.%I', own_schema, relname) FROM pg_class WHERE oid = original), options)
        ELSE format('monom_train_joins(%L, %s)', joins, options) END
    INTO size;
    UPDATE bench.estimators SET seconds = extract(epoch FROM clock_timestamp() - started), bytes = size WHERE schema = own_schema;
END $$;
