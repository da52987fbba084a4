-- The soak's database: correlated columns of many types, partitions, and indexes of several kinds.

CREATE TYPE tier AS ENUM ('new', 'silver', 'gold');
CREATE DOMAIN percent AS integer CHECK (VALUE BETWEEN 0 AND 100);

CREATE TABLE customers (
    id integer PRIMARY KEY, referrer integer REFERENCES customers, email text, region varchar(8), code char(3),
    tier tier, is_active boolean, token uuid, address inet, profile jsonb, tags integer[], joined date);
CREATE TABLE products (
    maker smallint, number integer, name text, price numeric(8, 2), weight real, warranty interval, photo bytea,
    PRIMARY KEY (maker, number));
CREATE TABLE orders (
    id bigint PRIMARY KEY, customer integer REFERENCES customers, placed timestamptz, status text,
    total double precision, discount percent, is_gift boolean) PARTITION BY RANGE (id);
CREATE TABLE orders_old PARTITION OF orders FOR VALUES FROM (MINVALUE) TO (300);
CREATE TABLE orders_new PARTITION OF orders DEFAULT PARTITION BY HASH (id);
CREATE TABLE orders_even PARTITION OF orders_new FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE orders_odd PARTITION OF orders_new FOR VALUES WITH (MODULUS 2, REMAINDER 1);
-- Large enough to be joined by cluster, where the others are joined row by row.
CREATE TABLE items (
    id integer PRIMARY KEY, order_id bigint REFERENCES orders, maker smallint, number integer, quantity integer,
    shipped timestamp, FOREIGN KEY (maker, number) REFERENCES products);
CREATE TABLE notes (id integer, customer integer, stars integer, body text);
CREATE TABLE archived_notes (reason text) INHERITS (notes);
CREATE TABLE untrained (id integer, customer integer, label text);

SELECT setseed(0) \gset
INSERT INTO customers
SELECT n, nullif(n / 7, 0), format('User%s@%s.example', n, chr(97 + n % 5)), nullif('r' || n % 5, 'r4'), 'c' || n % 10,
       (enum_range(NULL::tier))[1 + n / 70], n % 5 < 3, md5(n::text)::uuid, inet '10.0.0.0' + n % 40,
       jsonb_build_object('kind', n % 10 / 3), ARRAY[n % 3, n % 7], date '2020-01-01' + n
FROM generate_series(1, 200) n;
INSERT INTO products
SELECT n % 6, n / 6, 'é''' || n % 20, n * 1.25, CASE n % 30 WHEN 0 THEN real 'NaN' WHEN 1 THEN 'Infinity' ELSE n END,
       n % 6 * interval '15 days', int4send(n % 9)
FROM generate_series(0, 59) n;
INSERT INTO orders
SELECT n, nullif((random() ^ 3 * 200)::integer, 0), timestamptz '2021-01-01' + n * interval '5 hours',
       (ARRAY['done', 'sent', 'open'])[1 + n / 300], random() * n, n % 4 * 25, nullif(n % 4, 3) = 0
FROM generate_series(1, 800) n;
INSERT INTO items
SELECT n, 1 + (random() ^ 2 * 799)::integer, n % 6, nullif(n % 11, 10), n % 6 * 10 + random() * 9,
       CASE WHEN n % 6 > 0 THEN timestamp '2021-01-01' + n * interval '1 hour' END
FROM generate_series(1, 4500) n;
INSERT INTO notes SELECT n, n * n % 230, n % 5, repeat('x', n % 5) FROM generate_series(1, 100) n;
INSERT INTO archived_notes SELECT n, n % 50, n % 2, NULL, 'old' FROM generate_series(101, 150) n;
INSERT INTO untrained SELECT n, n * 3, 'l' || n % 4 FROM generate_series(1, 50) n;
CREATE MATERIALIZED VIEW spending AS SELECT customer, count(*) AS orders, sum(total) AS total FROM orders GROUP BY 1;
CREATE VIEW open_orders AS
    SELECT o.id, o.total, c.region, c.tier FROM orders o JOIN customers c ON c.id = o.customer WHERE o.status = 'open';

CREATE INDEX ON customers (lower(email));
CREATE INDEX ON customers ((profile ->> 'kind'));
CREATE INDEX ON customers USING gin (tags);
CREATE INDEX ON orders (customer, placed);
CREATE INDEX ON orders USING hash (status);
CREATE INDEX ON orders (total) WHERE is_gift;
CREATE INDEX ON items (order_id);
CREATE INDEX ON items (maker, number) INCLUDE (quantity);
CREATE INDEX ON items USING brin (shipped);
CREATE STATISTICS items_statistics ON maker, quantity FROM items;
VACUUM ANALYZE customers, products, orders, items, notes, archived_notes, untrained, spending;
