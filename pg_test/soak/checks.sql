-- The soak's steps. Each raises an error if its check fails, and else says what it measured.

-- Training is brief, since the soak tests the machinery and not the estimates.
CREATE PROCEDURE soak.train(turn integer) LANGUAGE plpgsql AS $$
BEGIN
    IF turn % 2 = 0 THEN
        PERFORM monom_train_joins(ARRAY[
            'orders.customer = customers.id', 'customers.referrer = customers.id', 'items.order_id = orders.id',
            'items.maker = products.maker AND items.number = products.number', 'notes.customer = customers.id'],
            queries => 300, epochs => 2, seed => turn);
    ELSE
        PERFORM monom_train('spending', architecture => 'classic', queries => 300, epochs => 2, seed => turn);
        PERFORM monom_train('orders', queries => 300, epochs => 2, seed => turn);
    END IF;
END $$;

CREATE PROCEDURE soak.check_models() LANGUAGE plpgsql AS $$
BEGIN
    ASSERT (SELECT count(*) = 6 FROM monom_models WHERE state = 'ready'), 'some models are not in use';
    ASSERT (SELECT count(*) = 5 FROM monom_joins), 'some joins are not in use';
END $$;

-- Whatever has run, the view can be read, and the advice runs as it stands.
CREATE PROCEDURE soak.check_watching() LANGUAGE plpgsql SET client_min_messages = error AS $$
DECLARE
    advised text;
BEGIN
    ASSERT (SELECT count(*) BETWEEN 1 AND 2048 FROM monom_queries), 'the view is empty or has outgrown its memory';
    FOR advised IN SELECT command FROM monom_advise() WHERE command LIKE 'SELECT%' LOOP
        BEGIN
            EXECUTE advised;
            RAISE SQLSTATE 'UNDO0';
        EXCEPTION WHEN SQLSTATE 'UNDO0' THEN
        END;
    END LOOP;
END $$;

-- Returns the first value of a statement, or its error.
CREATE FUNCTION soak.outcome(statement text, with_monom boolean) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    outcome text;
BEGIN
    PERFORM set_config('monom.enabled', with_monom::text, true);
    EXECUTE statement INTO outcome;
    RETURN outcome;
EXCEPTION WHEN OTHERS THEN
    RETURN 'ERROR: ' || SQLERRM;
END $$;

CREATE PROCEDURE soak.compare_results(OUT report text) LANGUAGE plpgsql AS $$
DECLARE
    drawn record;
    digest text;
    ours text;
    theirs text;
    with_rows integer := 0;
    replanned integer := 0;
BEGIN
    FOR drawn IN SELECT * FROM soak.queries ORDER BY number LOOP
        IF drawn.number % 10 = 0 THEN
            SET LOCAL parallel_setup_cost = 0;
            SET LOCAL min_parallel_table_scan_size = 0;
            SET LOCAL min_parallel_index_scan_size = 0;
        END IF;
        PERFORM set_config('enable_partitionwise_join', (drawn.number % 3 = 0)::text, true);
        digest := format('SELECT count(*) || '' '' || coalesce(sum(hashtext(q::text)), 0) FROM (%s) q', drawn.query);
        ours := soak.outcome(digest, true);
        theirs := soak.outcome(digest, false);
        ASSERT ours = theirs AND ours NOT LIKE 'ERROR%', format('%s with monom, %s without: %s', ours, theirs, drawn.query);
        with_rows := with_rows + (ours <> '0 0')::integer;
        digest := 'EXPLAIN (COSTS OFF, FORMAT JSON) ' || digest;
        replanned := replanned + (soak.outcome(digest, true) <> soak.outcome(digest, false))::integer;
        COMMIT;
    END LOOP;
    ASSERT with_rows > 0 AND replanned > 0, 'the queries were too few to show anything';
    report := format('%s queries gave the same rows with monom on and off; %s had rows, and %s had another plan',
                     drawn.number, with_rows, replanned);
END $$;

-- The backend's memory, without shared buffers and the programs' own pages, which it touches bit by bit.
CREATE FUNCTION soak.resident_kilobytes() RETURNS float8
    RETURN substring(pg_read_file('/proc/self/status') FROM 'RssAnon:\s*(\d+)')::float8;

-- Fails if the median of the last quarter of some readings is over a tenth above that of the second.
CREATE FUNCTION soak.check_memory(subject text, readings float8[], OUT report text) LANGUAGE plpgsql AS $$
DECLARE
    early float8;
    late float8;
BEGIN
    SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY kilobytes) FILTER (WHERE quarter = 2),
           percentile_disc(0.5) WITHIN GROUP (ORDER BY kilobytes) FILTER (WHERE quarter = 4)
    INTO early, late
    FROM (SELECT kilobytes, ntile(4) OVER (ORDER BY place) AS quarter
          FROM unnest(readings) WITH ORDINALITY r(kilobytes, place)) r;
    report := format('%s: resident memory went from %s kB to %s kB, a ratio of %s',
                     subject, early, late, round((late / early)::numeric, 3));
    ASSERT late / early <= 1.1, report;
END $$;

-- Does one kind of work in one connection. It compares the median memory of the last quarter of the
-- turns with that of the second, by when the caches are warm: single readings vary with the allocator.
CREATE PROCEDURE soak.watch_memory(work text, turns integer, OUT report text) LANGUAGE plpgsql AS $$
DECLARE
    queries text[] := ARRAY(SELECT query FROM soak.queries ORDER BY number LIMIT least(turns / 10, 2000));
    readings float8[];
BEGIN
    FOR turn IN 0 .. turns - 1 LOOP
        IF work = 'retrainings' THEN
            CALL soak.train(turn);
        END IF;
        EXECUTE 'EXPLAIN ' || queries[1 + turn % cardinality(queries)];
        CONTINUE WHEN work = 'plans' AND turn % 500 <> 499;
        COMMIT;
        readings := readings || soak.resident_kilobytes();
    END LOOP;
    report := soak.check_memory(format('%s %s', turns, work), readings);
END $$;

-- The server's log, in the layout of PostgreSQL 14 to 18.
CREATE TABLE soak.log (
    logged text, role text, database text, pid text, client text, session text, line text, command text, started text,
    virtual_transaction text, transaction text, severity text, code text, message text, detail text, hint text,
    internal_query text, internal_position text, context text, query text, query_position text, location text,
    application text, backend text, leader text, query_id text);

-- Random statements mostly fail for reasons of their own. A failure is monom's if it comes from
-- monom's code, unless that refuses a call of one of its functions, or if planning fails only with monom on.
CREATE PROCEDURE soak.check_log(OUT report text) LANGUAGE plpgsql AS $$
DECLARE
    entry soak.log;
    errors integer := 0;
    is_ours boolean;
    is_refusal boolean;
BEGIN
    TRUNCATE soak.log;
    EXECUTE format('COPY soak.log FROM %L CSV', pg_current_logfile('csvlog'));
    FOR entry IN SELECT * FROM soak.log WHERE severity IN ('WARNING', 'ERROR', 'FATAL', 'PANIC') LOOP
        -- The soak trains too briefly for every model to be good.
        CONTINUE WHEN entry.severity = 'WARNING' AND entry.message ~ 'the model scores worse than PostgreSQL';
        errors := errors + (entry.severity <> 'WARNING')::integer;
        -- PostgreSQL's own reports name a file of its source.
        is_ours := coalesce(entry.location, '') !~ '\.[chly]:\d+$' OR entry.message ~ '^monom ';
        is_refusal := entry.code !~ '^XX'
            AND (entry.role IS NOT DISTINCT FROM 'visitor' OR coalesce(entry.query, '') ~ 'monom\w*(\.\w+)?\(');
        IF entry.severity = 'PANIC' OR (is_ours AND NOT is_refusal) THEN
            RAISE 'monom reported "%" at % for: %', entry.message, entry.location, entry.query;
        END IF;
        -- 57014 is a timeout.
        IF entry.severity = 'ERROR' AND entry.code <> '57014' AND soak.explain(entry.query, true) ~ '^ERROR'
           AND soak.explain(entry.query, false) !~ '^ERROR' THEN
            RAISE 'planning fails only with monom on, with "%", for: %', entry.message, entry.query;
        END IF;
        COMMIT;
    END LOOP;
    report := format('no crash, and none of the %s errors in the log is monom''s', errors);
END $$;

-- Use the privileges that sqlsmith had, since planning evaluates some functions.
CREATE FUNCTION soak.explain(query text, with_monom boolean) RETURNS text SET role = shop
    RETURN soak.outcome('EXPLAIN ' || query, with_monom);
