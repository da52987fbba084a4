-- The helpdesk with its tenants kept apart by row security, as behind PostgREST.
\ir ../helpdesk/schema.sql
CREATE FUNCTION current_org() RETURNS int STABLE LANGUAGE sql AS $$ SELECT (current_setting('request.claims', true)::jsonb ->> 'org')::int $$;
ALTER TABLE tickets ENABLE ROW LEVEL SECURITY;
ALTER TABLE projects ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenant ON tickets USING (org = current_org());
CREATE POLICY tenant ON projects USING (org = (SELECT current_org()));
SELECT 'ALTER ROLE app SET monom.row_security = on' FROM pg_settings WHERE name = 'monom.row_security' \gexec
