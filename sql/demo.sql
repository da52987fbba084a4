-- The tour that "make demo" runs. Run it with psql from the root of the checkout, in an empty database of a
-- server that preloads monom.

\echo
\echo '== Loading flights that left New York in 2013'
\ir ../data/load.sql
\set ECHO queries

\echo
\echo '== 1. Install. From here on, monom watches what runs.'
CREATE EXTENSION monom;

\set fog_delays 'SELECT count(*), avg(f.dep_delay)\n'
\set fog_delays :fog_delays 'FROM flights f JOIN weather w USING (origin, time_hour)\n'
\set fog_delays :fog_delays 'WHERE f.carrier = ''VX'' AND f.dest = ''SFO'' AND f.distance > 2500 AND f.air_time > 320\n'
\set fog_delays :fog_delays '  AND w.visib < 3'

\set fog_delays_by_name 'SELECT count(*), avg(f.dep_delay)\n'
\set fog_delays_by_name :fog_delays_by_name 'FROM flights f JOIN airlines a USING (carrier) JOIN planes p USING (tailnum)\n'
\set fog_delays_by_name :fog_delays_by_name '  JOIN airports d ON d.faa = f.dest JOIN weather w USING (origin, time_hour)\n'
\set fog_delays_by_name :fog_delays_by_name 'WHERE a.name = ''Virgin America'' AND p.model = ''A320-214'' AND d.name = ''San Francisco Intl''\n'
\set fog_delays_by_name :fog_delays_by_name '  AND w.visib < 3'

\set watched 'SELECT left(query, 64) AS query, calls, round(postgres_ms) AS postgres_ms, round(monom_ms) AS monom_ms, q_error, estimator\n'
\set watched :watched 'FROM monom_queries WHERE query LIKE ''%JOIN weather%'''

\echo
\echo '== 2. Watch. PostgreSQL takes the four filters on flights to be independent and expects one row,'
\echo '== so it reads all of weather again for each of the hundreds that come.'
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays;

\echo '== Now the filters are on three other tables. PostgreSQL cannot see which airline flies which'
\echo '== aircraft where, so again it expects one flight, and reads all of weather for each.'
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays_by_name;

\echo '== What monom has seen. Q-error is the factor by which an estimate is off; 1 is exact.'
:watched;

\echo '== 3. Follow the advice.'
\x on
SELECT * FROM monom_advise();
\x off
\o /dev/null
\set ECHO none
SELECT command FROM monom_advise() \gexec
\o
\set ECHO queries
SELECT relation, rows, size_bytes, postgres_q_error_p95, q_error_p95 FROM monom_models;

\echo '== 4. See the gain. The models know which filters go together, across joins too, and weather is read once.'
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays;

EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
:fog_delays_by_name;

:watched;
