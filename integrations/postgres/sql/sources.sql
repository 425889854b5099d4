-- The relation $1.$2, and every relation, function, operator and type that its rows are made from.
WITH RECURSIVE sources (class, oid) AS (
    SELECT c.tableoid, c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = $1 AND c.relname = $2
    UNION
    SELECT used.* FROM sources s, LATERAL (
        SELECT s.class, inhrelid FROM pg_inherits
        WHERE s.class = 'pg_class'::regclass AND inhparent = s.oid
        UNION ALL
        SELECT refclassid, refobjid
        FROM pg_rewrite r JOIN pg_depend ON classid = r.tableoid AND objid = r.oid
        WHERE s.class = 'pg_class'::regclass AND ev_class = s.oid AND ev_type = '1'
        UNION ALL
        SELECT refclassid, refobjid FROM pg_depend
        WHERE classid = s.class AND objid = s.oid
            AND (s.class IN ('pg_proc'::regclass, 'pg_operator'::regclass) OR refclassid = 'pg_type'::regclass)
        UNION ALL
        SELECT s.class, atttypid FROM pg_type t JOIN pg_attribute ON attrelid = typrelid
        WHERE s.class = 'pg_type'::regclass AND t.oid = s.oid AND attnum > 0
    ) used (class, oid)
    WHERE used.class = ANY ('{pg_class, pg_proc, pg_operator, pg_type}'::regclass[])
),
relations AS (
    SELECT c.*, c.xmin AS version FROM pg_class c
    WHERE oid = ANY (ARRAY(SELECT oid FROM sources WHERE class = 'pg_class'::regclass))
),
functions AS (
    SELECT p.*, p.xmin AS version FROM pg_proc p
    WHERE oid = ANY (ARRAY(SELECT oid FROM sources WHERE class = 'pg_proc'::regclass))
),
types AS (
    SELECT oid, typrelid FROM pg_type
    WHERE oid = ANY (ARRAY(SELECT oid FROM sources WHERE class = 'pg_type'::regclass))
),
home AS (SELECT oid FROM pg_namespace WHERE nspname = $1),
-- This relation's triggers, on whichever tables. They are known by their function and argument.
triggers AS NOT MATERIALIZED (
    SELECT t.*, t.xmin AS version FROM pg_trigger t
    WHERE tgargs = convert_to($2, getdatabaseencoding()) || decode('00', 'hex') AND tgfoid = (
        SELECT oid FROM pg_proc WHERE proname = 'blockwash_row_changed' AND pronargs = 0
            AND pronamespace = (TABLE home))
),
commit_trigger AS (
    SELECT t.*, t.xmin AS version FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
    WHERE relname = 'blockwash_writes' AND relnamespace = (TABLE home) AND tgname = 'blockwash_wait'
),
event_triggers AS (
    SELECT oid, xmin AS version FROM pg_event_trigger
    WHERE evtname IN ('blockwash_changed', 'blockwash_dropped') AND evtenabled = 'A'
),
-- Differs after any change of the definitions above, even one that has been undone.
fingerprint AS (
    SELECT sha256(convert_to(coalesce(string_agg(part, ' ' ORDER BY part), ''), 'UTF8')) FROM (
        SELECT concat(oid, ':', version) FROM relations
        UNION ALL SELECT concat(oid, ':', version) FROM functions
        UNION ALL SELECT concat(oid, ':', version) FROM commit_trigger
        UNION ALL SELECT concat(oid, ':', version) FROM event_triggers
        UNION ALL SELECT concat(oid, ':', version) FROM triggers
            WHERE tgrelid = ANY (ARRAY(SELECT oid FROM relations))
        UNION ALL SELECT concat(oid, ':', xmin) FROM pg_rewrite
            WHERE ev_class = ANY (ARRAY(SELECT oid FROM relations))
        UNION ALL SELECT concat(oid, ':', xmin) FROM pg_enum
            WHERE enumtypid = ANY (ARRAY(SELECT oid FROM types))
        UNION ALL SELECT concat(attrelid, '.', attnum, ':', xmin) FROM pg_attribute
            WHERE attrelid = ANY (ARRAY(SELECT oid FROM relations UNION ALL SELECT typrelid FROM types))
                AND attnum > 0
    ) parts (part)
)
