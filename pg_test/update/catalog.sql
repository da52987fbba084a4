-- The extension's objects with their definitions and privileges, a line each and without OIDs.

WITH members AS (
    SELECT classid, objid FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'monom')
), relations AS (
    SELECT pg_class.* FROM pg_class JOIN members ON (classid, objid) = (tableoid, oid)
)
SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name)) FROM members
UNION ALL
SELECT concat_ws(' ', extversion, extconfig::regclass[], extcondition) FROM pg_extension WHERE extname = 'monom'
UNION ALL
SELECT concat_ws(' ', nspname, nspacl) FROM pg_namespace JOIN members ON (classid, objid) = (tableoid, oid)
UNION ALL
SELECT concat_ws(' ', pg_get_functiondef(oid), proacl) FROM pg_proc JOIN members ON (classid, objid) = (tableoid, oid)
UNION ALL
SELECT concat_ws(' ', evtname, evtevent, evtfoid::regproc, evtenabled, evttags)
FROM pg_event_trigger JOIN members ON (classid, objid) = (tableoid, oid)
UNION ALL
SELECT concat_ws(' ', relname, relacl, relrowsecurity, relreplident, pg_get_viewdef(oid)) FROM relations
UNION ALL
SELECT concat_ws(' ', relname, attnum, attname, format_type(atttypid, atttypmod), attnotnull, attstorage)
FROM relations JOIN pg_attribute ON attrelid = oid WHERE attnum > 0
UNION ALL
SELECT concat_ws(' ', relname, pg_get_constraintdef(pg_constraint.oid)) FROM relations JOIN pg_constraint ON conrelid = relations.oid
UNION ALL
SELECT concat_ws(' ', pg_get_triggerdef(pg_trigger.oid), tgenabled) FROM relations JOIN pg_trigger ON tgrelid = relations.oid
ORDER BY 1
