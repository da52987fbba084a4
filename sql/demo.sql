-- The tour that "make demo" runs. Run it with psql from the root of the checkout, in an empty database.

\echo
\echo '== Loading flights that left New York in 2013'
\ir ../data/load.sql
\set ECHO queries

\echo
\echo '== Training a model of one table'
CREATE EXTENSION monom;
\x on
SELECT * FROM monom_train('flights');
\x off

\echo '== Scoring it on fresh queries. Q-error is the factor by which an estimate is off; 1 is exact.'
SELECT estimator,
       round(q_error_median::numeric, 2) AS q_error_median,
       round(q_error_p95::numeric, 2) AS q_error_p95,
       round(q_error_p99::numeric, 2) AS q_error_p99,
       round(q_error_max::numeric, 2) AS q_error_max,
       round(monom::numeric, 3) AS monom
FROM monom_score('flights');

\set fog_delays 'SELECT count(*), avg(f.dep_delay)\n'
\set fog_delays :fog_delays 'FROM flights f JOIN weather w USING (origin, time_hour)\n'
\set fog_delays :fog_delays 'WHERE f.carrier = ''VX'' AND f.dest = ''SFO'' AND f.distance > 2500 AND f.air_time > 320\n'
\set fog_delays :fog_delays '  AND w.visib < 3'

\echo '== Before. PostgreSQL takes the four filters on flights to be independent and expects one row,'
\echo '== so it reads all of weather again for each of the hundreds that come.'
SET monom.enabled = off;
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays;

\echo '== After. The model knows that these filters go together.'
SET monom.enabled = on;
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays;

\echo '== Learning joins'
SELECT coalesce(relation::text, 'the joins') AS model, size_bytes, seconds, postgres_q_error_p95, q_error_p95
FROM monom_train_joins(ARRAY[
    'flights.carrier = airlines.carrier',
    'flights.dest = airports.faa',
    'flights.tailnum = planes.tailnum'
]);

\set fog_delays_by_name 'SELECT count(*), avg(f.dep_delay)\n'
\set fog_delays_by_name :fog_delays_by_name 'FROM flights f JOIN airlines a USING (carrier) JOIN planes p USING (tailnum)\n'
\set fog_delays_by_name :fog_delays_by_name '  JOIN airports d ON d.faa = f.dest JOIN weather w USING (origin, time_hour)\n'
\set fog_delays_by_name :fog_delays_by_name 'WHERE a.name = ''Virgin America'' AND p.model = ''A320-214'' AND d.name = ''San Francisco Intl''\n'
\set fog_delays_by_name :fog_delays_by_name '  AND w.visib < 3'

\echo '== Before. Now the filters are on three other tables. PostgreSQL cannot see which airline flies which'
\echo '== aircraft where, so again it expects one flight, and reads all of weather for each.'
SET monom.enabled = off;
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays_by_name;

\echo '== After. The model follows the filters through the joins, and weather is read once.'
SET monom.enabled = on;
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays_by_name;
