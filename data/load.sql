-- Creates and fills the five tables. Run it with psql from the root of the checkout.

\ir schema.sql

\copy airlines FROM PROGRAM 'gzip -dc data/airlines.csv.gz' (FORMAT csv, HEADER, NULL 'NA')
\copy airports FROM PROGRAM 'gzip -dc data/airports.csv.gz' (FORMAT csv, HEADER, NULL 'NA')
\copy planes FROM PROGRAM 'gzip -dc data/planes.csv.gz' (FORMAT csv, HEADER, NULL 'NA')
\copy weather FROM PROGRAM 'gzip -dc data/weather.csv.gz' (FORMAT csv, HEADER, NULL 'NA')
\copy flights FROM PROGRAM 'gzip -dc data/flights.csv.gz' (FORMAT csv, HEADER, NULL 'NA')

VACUUM ANALYZE airlines, airports, planes, weather, flights;
