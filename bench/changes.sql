-- Measures monom on tables that change: new rows before ANALYZE, a model that goes stale, and its refresh.

CREATE TABLE visits AS SELECT n AS id, n % 30 AS tenant, n % 500 AS seconds FROM generate_series(1, 150000) n;
CREATE TABLE flags AS SELECT tenant, id AS visit FROM visits WHERE id % 7 = 0;
CREATE TABLE jobs AS SELECT n AS id, CASE WHEN n % 50 = 0 THEN 'failed' ELSE 'done' END AS status, n % 3000 AS worker
FROM generate_series(1, 150000) n;
CREATE TABLE workers AS SELECT n AS id, md5(n::text) AS host FROM generate_series(0, 2999) n;
CREATE INDEX ON visits (tenant);
CREATE INDEX ON flags (tenant);
CREATE INDEX ON jobs (status);
VACUUM ANALYZE visits, flags, jobs, workers;
SELECT FROM monom_train('visits') v, monom_train('flags') f, monom_train('jobs') j;

INSERT INTO visits SELECT n, 30, n % 500 FROM generate_series(150001, 153000) n;
INSERT INTO flags SELECT tenant, id FROM visits WHERE tenant = 30 AND id % 2 = 0;
INSERT INTO jobs SELECT n, 'queued', n % 3000 FROM generate_series(150001, 153000) n;
SELECT pg_stat_force_next_flush();
CALL bench.note_run('a new tenant',
    'SELECT sum(seconds) FROM visits v WHERE tenant = 30 AND NOT EXISTS (SELECT FROM flags WHERE tenant = 30 AND visit = v.id)');
CALL bench.note_run('a burst of a new status',
    $$SELECT count(*) FROM jobs WHERE status = 'queued' AND NOT EXISTS (SELECT FROM workers WHERE workers.id = worker)$$);

-- Through search_path, the queries on flights read this copy, which starts with the first six months.
CREATE SCHEMA growing;
CREATE TABLE growing.flights AS SELECT * FROM public.flights WHERE month <= 6 ORDER BY time_hour;
CREATE TABLE growing.later AS SELECT * FROM public.flights WHERE month > 6 ORDER BY time_hour;
SET search_path = growing, public;
VACUUM ANALYZE flights;
SELECT rows / 4 AS quarter FROM monom_train('flights') \gset

INSERT INTO flights SELECT * FROM later LIMIT :quarter;
ANALYZE flights;
SELECT pg_stat_force_next_flush();
CALL bench.count_queries();
CALL bench.note('p95 Q-error, a quarter more rows', 'PostgreSQL', bench.p95(false), bench.p95(true));

-- The refresh is rolled back, so that the next measurement uses the stale model.
BEGIN;
SELECT bench.seconds_of($$SELECT monom_internal.refresh('flights')$$) AS refreshing \gset
SELECT bench.p95(true) AS refreshed \gset
SELECT bench.seconds_of($$SELECT monom_train('flights')$$) AS training \gset
SELECT bench.p95(true) AS trained \gset
ROLLBACK;
CALL bench.note('refreshing that, s', 'training again', :training, :refreshing);
CALL bench.note('p95 Q-error after the refresh', 'training again', :trained, :refreshed);

INSERT INTO flights SELECT * FROM later OFFSET :quarter;
ANALYZE flights;
SELECT pg_stat_force_next_flush();
CALL bench.count_queries();
CALL bench.note('p95 Q-error, twice the rows', 'PostgreSQL', bench.p95(false), bench.p95(true));
