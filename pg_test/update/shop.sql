-- A database as a user of release 0.1.0 has it, with the estimates that the release gives.

CREATE EXTENSION monom;
CREATE SCHEMA app;
SET search_path = app, public;

CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
CREATE TABLE customers (id integer PRIMARY KEY, region integer);
INSERT INTO customers SELECT n, n / 5 FROM generate_series(0, 39) n;
CREATE TABLE orders (gone integer, customer integer REFERENCES customers, a integer, b integer, mood mood, note text);
ALTER TABLE orders DROP gone;
INSERT INTO orders
SELECT CASE WHEN n < 300 THEN n % 5 ELSE n % 40 END, n % 10, n % 10, (enum_range(NULL::mood))[1 + n % 10 % 3], 'Note ' || n % 10
FROM generate_series(0, 399) n;
CREATE INDEX ON orders (lower(note));

CREATE FUNCTION half(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF current_user <> session_user AND current_setting('app.is_watched', true) = 'on' THEN
        RAISE WARNING 'half() was run by %', current_user;
    END IF;
    RETURN n / 2;
END $$;
CREATE TABLE events (day integer, a integer, b integer) PARTITION BY RANGE (half(day));
CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (2);
CREATE TABLE late PARTITION OF events DEFAULT;
INSERT INTO events SELECT n / 50, n % 10, n % 10 FROM generate_series(0, 399) n;
ANALYZE customers, orders, events;

SELECT FROM monom_train_joins(queries => 100, epochs => 1, hidden => 4);
SELECT FROM monom_train('events', ARRAY['day', 'a', 'b', 'a + half(0)'], queries => 100, epochs => 1, hidden => 4);

CREATE TABLE estimates AS
SELECT query, needs_update, monom_estimate(query) AS rows FROM (VALUES
    ('SELECT FROM app.orders WHERE a = 7 AND b = 7', false),
    ('SELECT FROM app.orders WHERE mood = ''calm'' AND note = ''Note 7''', false),
    ('SELECT FROM app.orders JOIN app.customers ON customer = id WHERE region = 0', false),
    ('SELECT FROM app.events WHERE a = 7 AND b = 7', false),
    ('SELECT FROM app.late WHERE a = 7 AND b = 7', false),
    ('SELECT FROM app.orders WHERE lower(note) = ''note 7'' AND a = 7', true),
    ('SELECT FROM app.events WHERE a + app.half(0) = 7 AND b = 7', true)
) AS queries (query, needs_update);
