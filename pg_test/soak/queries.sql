-- Random queries of the kind that monom learns, which sqlsmith seldom writes: constants from the
-- data, and joins along keys.

CREATE SCHEMA soak;

CREATE TABLE soak.operands (relation text, operand text, type text, constants text[]);
CREATE TABLE soak.links (one text, other text, condition text);
CREATE TABLE soak.queries (number serial, query text);

INSERT INTO soak.links VALUES
    ('orders', 'customers', '%1$s.customer = %2$s.id'),
    ('orders_old', 'customers', '%1$s.customer = %2$s.id'),
    ('customers', 'customers', '%1$s.referrer = %2$s.id'),
    ('items', 'orders', '%1$s.order_id = %2$s.id'),
    ('items', 'products', '%1$s.maker = %2$s.maker AND %1$s.number = %2$s.number'),
    ('notes', 'customers', '%1$s.customer = %2$s.id'),
    ('notes', 'orders', '%1$s.customer = %2$s.customer'),
    ('spending', 'customers', '%1$s.customer = %2$s.id'),
    ('untrained', 'customers', '%1$s.customer = %2$s.id');
INSERT INTO soak.links SELECT other, one, format(condition, '%2$s', '%1$s') FROM soak.links;

DO $$
DECLARE
    listed record;
BEGIN
    FOR listed IN
        SELECT attrelid::regclass::text AS relation, '%s.' || attname AS operand, format_type(atttypid, atttypmod) AS type
        FROM pg_attribute WHERE attnum > 0 AND attrelid IN (SELECT one::regclass FROM soak.links)
        UNION ALL VALUES ('customers', 'lower(%s.email)', 'text'), ('customers', '(%s.profile ->> ''kind'')', 'text')
        ORDER BY 1, 2
    LOOP
        EXECUTE format('INSERT INTO soak.operands SELECT $1, $2, $3, ARRAY(SELECT %s::text FROM %s t ORDER BY random() LIMIT 40)',
                       format(listed.operand, 't'), listed.relation)
        USING listed.relation, listed.operand, listed.type;
    END LOOP;
END $$;

CREATE FUNCTION soak.pick(VARIADIC choices text[]) RETURNS text
    RETURN choices[1 + floor(random() * cardinality(choices))];

CREATE FUNCTION soak.condition(of_relation text, alias text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    chosen soak.operands := (SELECT o FROM soak.operands o WHERE relation = of_relation ORDER BY random() LIMIT 1);
    form text := soak.pick(
        '%s = %s', '%s <> %s', '%s < %s', '%s <= %s', '%s > %s', '%s >= %s', '%2$s >= %1$s', '%s IS NULL',
        '%s IS NOT NULL', '%s BETWEEN SYMMETRIC %s AND %s', '%s IN (%s, %s, %s)', '%s NOT IN (%s, %s)',
        '%s IS DISTINCT FROM %s', '%s >= (SELECT %s)', '%s::text LIKE left(%s::text, 2) || ''%%''');
BEGIN
    IF random() < 0.25 THEN
        RETURN format(soak.pick('(%s OR %s)', '(%s OR %s)', '(%s AND %s)', 'NOT (%s AND %s)', '((%s OR %s) IS NOT TRUE)'),
                      soak.condition(of_relation, alias), soak.condition(of_relation, alias));
    END IF;
    RETURN format(form, VARIADIC format(chosen.operand, alias) || ARRAY(
        SELECT format('%L::%s', soak.pick(VARIADIC chosen.constants), chosen.type) FROM generate_series(1, 3)));
END $$;

CREATE FUNCTION soak.query() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    relations text[] := ARRAY(SELECT one FROM soak.links ORDER BY random() LIMIT 1);
    source text := relations[1] || ' t1';
    filters text[] := ARRAY(SELECT soak.condition(relations[1], 't1') FROM generate_series(1, 1 + (random() ^ 2 * 2)::integer));
    link soak.links;
    known integer;
    alias text;
    joined_by text;
    kind text;
BEGIN
    FOR step IN 1 .. floor(random() * 4) LOOP
        known := 1 + floor(random() * cardinality(relations));
        link := (SELECT l FROM soak.links l WHERE one = relations[known] ORDER BY random() LIMIT 1);
        -- Three of these would join to tens of millions of rows.
        CONTINUE WHEN link.other = 'items' AND cardinality(array_positions(relations, 'items')) = 2;
        alias := 't' || cardinality(relations) + 1;
        joined_by := format(link.condition, 't' || known, alias) || ' AND ' || soak.pick('true', soak.condition(link.other, alias));
        kind := soak.pick('JOIN', 'JOIN', 'JOIN', 'LEFT JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN', 'EXISTS', 'NOT EXISTS');
        IF kind LIKE '%EXISTS' THEN
            filters := filters || format('%s (SELECT FROM %s %s WHERE %s)', kind, link.other, alias, joined_by);
        ELSE
            source := format('%s %s %s %s ON %s', source, kind, link.other, alias, joined_by);
            relations := relations || link.other;
        END IF;
    END LOOP;
    RETURN format('SELECT %s FROM %s WHERE %s', soak.pick('t1.*', '*', '1'), source, array_to_string(filters, ' AND '));
END $$;

INSERT INTO soak.queries (query) SELECT soak.query() FROM generate_series(1, :queries);
