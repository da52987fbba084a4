-- One turn of maintenance: a partition rotation, a batch of writes, and the migration that :turn picks.
SELECT day + 2 AS next, day + 3 AS after_next, 'events_' || day + 2 AS new, 'events_' || day - 4 AS old FROM today \gset
CREATE TABLE :new PARTITION OF events FOR VALUES FROM (:next) TO (:after_next);
UPDATE today SET day = day + 1;
INSERT INTO events SELECT day, n % 2000 + 1, n % 31, n % 31 FROM today, generate_series(1, 8000) n;
DROP TABLE :old;
SELECT (ARRAY[
    'ALTER TABLE orders ADD note text',
    'CREATE INDEX CONCURRENTLY by_status ON orders (status)',
    'ALTER TABLE accounts ALTER plan TYPE bigint',
    'UPDATE accounts SET region = 9 - region',
    'ALTER TABLE orders DROP note',
    'DROP INDEX CONCURRENTLY by_status',
    'ALTER TABLE accounts ALTER plan TYPE int',
    'VACUUM ANALYZE accounts, orders, events'])[1 + :turn % 8] \gexec
