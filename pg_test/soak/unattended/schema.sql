-- An application whose tables belong to one role and are queried by another, partly under row security.
CREATE TABLE accounts (id int PRIMARY KEY, tenant int, region int, plan int);
CREATE TABLE orders (id bigserial PRIMARY KEY, account int, tenant int, status int, priority int, total numeric(8, 2));
CREATE TABLE events (day int, account int, kind int, severity int) PARTITION BY RANGE (day);
CREATE TABLE today AS SELECT 4 AS day;
INSERT INTO accounts SELECT n, n % 20, n % 20 / 2, n % 20 / 5 FROM generate_series(1, 2000) n;
INSERT INTO orders (account, tenant, status, priority, total)
SELECT n % 2000 + 1, (n + 1) % 20, n % 40, n % 40, n % 1000 FROM generate_series(1, 40000) n;
CREATE INDEX ON orders (account);
ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenant ON orders USING (tenant = (SELECT current_setting('app.tenant')::int));
SELECT format('CREATE TABLE events_%s PARTITION OF events FOR VALUES FROM (%1$s) TO (%s)', day, day + 1) FROM generate_series(0, 5) day \gexec
INSERT INTO events SELECT n % 5, n % 2000 + 1, n % 31, n % 31 FROM generate_series(1, 40000) n;
GRANT SELECT, INSERT, UPDATE ON accounts, orders, events, today TO app;
GRANT USAGE ON SEQUENCE orders_id_seq TO app;
ANALYZE accounts, orders, events, today;
