-- What must hold of the database of shop.sql under the current library. The procedures are temporary,
-- and the first must be called before anything else has loaded the library.

CREATE PROCEDURE pg_temp.check_estimates(is_updated boolean) LANGUAGE plpgsql AS $$
DECLARE
    recorded app.estimates;
    plan json;
    planned float8;
BEGIN
    ASSERT (SELECT count(*) = 7 FROM app.estimates), 'the recorded estimates are missing';
    FOR recorded IN SELECT * FROM app.estimates LOOP
        EXECUTE 'EXPLAIN (FORMAT JSON) ' || recorded.query INTO plan;
        planned := plan #>> '{0,Plan,Plan Rows}';
        CONTINUE WHEN recorded.needs_update AND NOT is_updated;
        ASSERT abs(planned - recorded.rows) <= 1,
            format('%s rows, where 0.1.0 expected %s, for: %s', planned, recorded.rows, recorded.query);
    END LOOP;
    ASSERT (SELECT count(*) = 3 FROM monom_models WHERE state = 'ready'), 'some models are not in use';
    ASSERT (SELECT count(*) = 1 FROM monom_joins), 'the join is not in use';
END $$;

CREATE PROCEDURE pg_temp.check_markers() LANGUAGE plpgsql AS $$
DECLARE
    markers text := (SELECT string_agg(format('%s in %s', relname, stxnamespace::regnamespace), ', ' ORDER BY relname)
                     FROM pg_statistic_ext JOIN pg_class ON pg_class.oid = stxrelid);
BEGIN
    ASSERT markers = 'customers in pg_catalog, early in pg_catalog, events in pg_catalog, late in pg_catalog, orders in pg_catalog',
        format('the markers are: %s', markers);
END $$;
