-- CREATE STATISTICS at its best: the largest statistics target, and several ways to group a table's columns.

CREATE TYPE bench.design AS ENUM (
    'mcv and dependencies on related pairs', 'mcv on related fours', 'mcv on related eights',
    'mcv on eights by distinct values');

-- Returns up to 32 columns that can be sorted and are not constant.
CREATE FUNCTION bench.columns(relation regclass) RETURNS TABLE (name name, distinct_values float8) LANGUAGE sql AS $$
    SELECT attname, CASE WHEN n_distinct < 0 THEN -n_distinct * reltuples ELSE n_distinct END
    FROM pg_class JOIN pg_stats ON (schemaname, tablename) = (relnamespace::regnamespace::text, relname)
    WHERE oid = relation AND correlation IS NOT NULL AND n_distinct <> 1 ORDER BY 2, 1 LIMIT 32
$$;

-- Measures how related each two columns are: their distinct pairs of values with one column shuffled, divided by their
-- actual distinct pairs. Independent columns score about 1.
CREATE FUNCTION bench.relatedness(relation regclass) RETURNS TABLE (a name, b name, strength float8)
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE format($query$
        WITH sample AS MATERIALIZED (
            SELECT hashes, lag(hashes) OVER () AS others
            FROM (SELECT ARRAY[%s]::bigint[] AS hashes FROM %s ORDER BY hashtext(ctid::text) LIMIT 5000) drawn)
        SELECT a.name, b.name,
               (SELECT count(DISTINCT (hashes[a.ordinal] << 32) # others[b.ordinal])::float8
                       / count(DISTINCT (hashes[a.ordinal] << 32) # hashes[b.ordinal]) FROM sample)
        FROM bench.columns($1) WITH ORDINALITY a (name, _, ordinal), bench.columns($1) WITH ORDINALITY b (name, _, ordinal)
        WHERE a.ordinal <> b.ordinal $query$,
        (SELECT string_agg(format('coalesce(hashtext(%I::text), 0)', name), ', ') FROM bench.columns(relation)), relation)
    USING relation;
END $$;

CREATE TABLE bench.related (relation regclass, a name, b name, strength float8);

CREATE FUNCTION bench.groups(regclass, design bench.design) RETURNS SETOF name[] LANGUAGE sql AS $$
    SELECT array_agg(name) FROM bench.columns($1) WITH ORDINALITY
    WHERE design = 'mcv on eights by distinct values' GROUP BY (ordinality - 1) / 8 HAVING count(*) > 1
    UNION
    -- Group each column with the columns most related to it.
    SELECT ARRAY(SELECT unnest(a || (array_agg(b ORDER BY strength DESC, b))[:others]) ORDER BY 1)
    FROM bench.related, unnest((enum_range(design))[:3], '{1, 3, 7}'::int[]) AS sizes (sized, others)
    WHERE relation = $1 AND sized = design GROUP BY a, others
$$;

CREATE PROCEDURE bench.declare_statistics(relation regclass, design bench.design) LANGUAGE plpgsql AS $$
DECLARE
    names name[];
    object text;
BEGIN
    FOR object IN SELECT format('%s.%I', stxnamespace::regnamespace, stxname) FROM pg_statistic_ext WHERE stxrelid = relation
    LOOP
        EXECUTE 'DROP STATISTICS ' || object;
    END LOOP;
    FOR names IN SELECT bench.groups(relation, design) LOOP
        EXECUTE format('CREATE STATISTICS statistics.%I (%s) ON %s FROM %s', gen_random_uuid(),
                       CASE WHEN cardinality(names) = 2 THEN 'mcv, dependencies' ELSE 'mcv' END,
                       (SELECT string_agg(quote_ident(name), ', ') FROM unnest(names) name), relation);
    END LOOP;
END $$;

-- Returns the size of a table's statistics as stored, that is, compressed.
CREATE FUNCTION bench.statistics_bytes(relation regclass) RETURNS bigint LANGUAGE sql AS $$
    SELECT (SELECT coalesce(sum(pg_column_size(s)), 0) FROM pg_statistic s WHERE starelid = relation)
         + (SELECT coalesce(sum(pg_column_size(d)), 0)
            FROM pg_statistic_ext_data d JOIN pg_statistic_ext ON oid = stxoid WHERE stxrelid = relation)
$$;
