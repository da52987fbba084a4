-- Measures accuracy, planning time and run time. Every estimate comes from EXPLAIN.

CREATE TABLE bench.queries (number bigint, sql text, true_rows bigint);
CREATE TABLE bench.pairs (loose text, tight text);

-- Parses a file of queries. Removes the schema from table names, and returns each query's count if it has one.
CREATE FUNCTION bench.read_queries(file text) RETURNS SETOF bench.queries LANGUAGE sql AS $$
    SELECT number, replace(substring(line FROM '^(.*);[|0-9]*$'), '"public"."', '"'), substring(line FROM '\|(\d+)$')::bigint
    FROM string_to_table(file, E'\n') WITH ORDINALITY AS lines (line, number)
$$;

CREATE FUNCTION bench.explain(sql text) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON, SUMMARY) ' || regexp_replace(sql, '^SELECT COUNT\(\*\)', 'SELECT 1') INTO plan;
    RETURN plan->0;
END $$;

CREATE FUNCTION bench.estimate(sql text) RETURNS float8 LANGUAGE sql AS $$
    SELECT (bench.explain(sql) #>> '{Plan, Plan Rows}')::float8
$$;

CREATE FUNCTION bench.q_error(sql text, true_rows bigint) RETURNS float8 LANGUAGE sql AS $$
    SELECT greatest(a, b) / least(a, b) FROM greatest(bench.estimate(sql), 1) a, greatest(true_rows, 1) b
$$;

CREATE FUNCTION bench.accuracy(estimator bench.estimators, OUT q_errors float8[], OUT monom numeric)
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM bench.use(estimator);
    SELECT percentile_cont('{0.5, 0.75, 0.95, 0.99, 1}'::float8[]) WITHIN GROUP (ORDER BY bench.q_error(sql, true_rows))
    INTO q_errors FROM bench.queries;
    SELECT avg((bench.estimate(loose) >= bench.estimate(tight))::integer) INTO monom FROM bench.pairs;
END $$;

CREATE FUNCTION bench.planning_ms(query bench.queries) RETURNS float8 LANGUAGE sql AS $$
    SELECT (bench.explain(query.sql) ->> 'Planning Time')::float8
$$;

CREATE FUNCTION bench.run_ms(query bench.queries) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz := clock_timestamp();
    counted bigint;
BEGIN
    EXECUTE query.sql INTO counted;
    IF counted <> query.true_rows THEN
        RAISE 'counted % rows instead of %: %', counted, query.true_rows, query.sql;
    END IF;
    RETURN 1000 * extract(epoch FROM clock_timestamp() - started);
END $$;

-- Times each query under each estimator. The estimators take turns, so that noise affects all alike.
CREATE FUNCTION bench.turns(is_run boolean, max_queries integer, repeats integer)
RETURNS TABLE (estimator_ordinal integer, query_number bigint, ms float8) LANGUAGE plpgsql AS $$
DECLARE
    query bench.queries;
    estimator bench.estimators;
BEGIN
    FOR query IN SELECT * FROM bench.queries WHERE number <= max_queries LOOP
        FOR estimator IN SELECT * FROM bench.estimators ORDER BY (ordinal + query.number) % 5 LOOP
            PERFORM bench.use(estimator);
            RETURN QUERY
            SELECT estimator.ordinal, query.number,
                   min(CASE WHEN is_run THEN bench.run_ms(query) ELSE bench.planning_ms(query) END)
            FROM generate_series(1, repeats);
        END LOOP;
    END LOOP;
END $$;

-- Returns each estimator's mean of its best time per query, and the ratio of that to PostgreSQL's.
CREATE FUNCTION bench.times(is_run boolean, max_queries integer, repeats integer)
RETURNS TABLE (ordinal integer, ms numeric, ratio numeric) LANGUAGE sql AS $$
    SELECT estimator_ordinal, avg(ms), avg(ms) / first_value(avg(ms)) OVER (ORDER BY estimator_ordinal)
    FROM bench.turns(is_run, max_queries, repeats) GROUP BY estimator_ordinal
$$;
