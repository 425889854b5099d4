-- Follows sources.sql. One row for each table behind the relation, and at least one.
, parse_trees (tree) AS (
    SELECT ev_action::text FROM pg_rewrite WHERE ev_type = '1' AND ev_class IN (SELECT oid FROM relations)
    -- PostgreSQL 13 has no such column.
    UNION ALL SELECT to_jsonb(f) ->> 'prosqlbody' FROM functions f
),
-- What changes by itself, among the built-in objects. Only parse trees show that those are used.
unrecorded (object) AS (
    SELECT pg_describe_object('pg_proc'::regclass, p.oid, 0)
    FROM parse_trees, regexp_matches(tree, ' :(?:func|opfunc|aggfno)id (\d+)', 'g') used
        JOIN pg_proc p ON p.oid = used[1]::oid JOIN pg_language l ON l.oid = prolang
    WHERE (lanname IN ('c', 'internal') OR pronamespace = 'pg_catalog'::regnamespace)
        -- Other stable functions, such as to_json, go by their arguments and the node's own settings.
        AND (provolatile = 'v' OR provolatile = 's' AND (pronargs = 0 OR proname ~
            '^(current_|pg_(?!column_size|typeof)|has_|txid_|to_reg|age$)|_to_xml|_description$'))
    UNION ALL
    SELECT 'CURRENT_TIMESTAMP, CURRENT_USER or the like' FROM parse_trees WHERE tree ~ '\{SQLVALUEFUNCTION '
    UNION ALL
    SELECT pg_describe_object('pg_class'::regclass, c.oid, 0)
    FROM parse_trees, regexp_matches(tree, ' :relid (\d+)', 'g') used JOIN pg_class c ON c.oid = used[1]::oid
    WHERE relnamespace = 'pg_catalog'::regnamespace
)
SELECT whole.*, tables.* FROM (
    SELECT current_user AS role,
        leases.oid IS NOT NULL AS has_leases,
        EXISTS (SELECT FROM pg_attribute WHERE attrelid = leases.oid AND attname = 'settled_at') AS has_readers,
        EXISTS (SELECT FROM pg_class WHERE relname = 'blockwash_writes' AND relnamespace = (TABLE home))
            AS has_writes,
        ARRAY(SELECT proname FROM pg_proc WHERE proname ^@ 'blockwash_' AND pronamespace = (TABLE home))
            AS functions,
        (SELECT tgenabled FROM commit_trigger) AS commit_trigger,
        (SELECT count(*) = 2 FROM event_triggers) AS has_event_triggers,
        least(
            (SELECT min(pg_describe_object('pg_class'::regclass, oid, 0)) FROM relations
             WHERE relkind NOT IN ('r', 'p', 'v', 'c', 'i')),
            -- The catalog knows what a body reads only if it is parsed, and then has no text for it.
            (SELECT min(pg_describe_object('pg_proc'::regclass, f.oid, 0))
             FROM functions f JOIN pg_language l ON l.oid = prolang
             WHERE provolatile <> 'i' AND prosrc <> '' AND lanname NOT IN ('c', 'internal')),
            (SELECT min(object) FROM unrecorded)
        ) AS opaque,
        (TABLE fingerprint) AS fingerprint
    FROM (SELECT) one
        LEFT JOIN pg_class leases ON relname = 'blockwash_leases' AND relnamespace = (TABLE home)
) whole LEFT JOIN (
    SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name,
        relispartition AND EXISTS (
            SELECT FROM pg_inherits WHERE inhrelid = r.oid AND inhparent IN (SELECT oid FROM relations)
        ) AS inherits_row_trigger,
        -- A partition's own trigger must not have the name of one that its parent hands down.
        coalesce(for_rows.tgname, concat(prefix, '_rows_', r.oid)) AS row_name,
        for_rows.tgenabled AS row_enabled,
        coalesce(for_all.tgname, concat(prefix, '_truncate')) AS all_name,
        for_all.tgenabled AS all_enabled
    FROM relations r
        CROSS JOIN concat('blockwash_', to_hex(hashtext($1 || '.' || $2))) prefix
        LEFT JOIN triggers for_rows ON for_rows.tgrelid = r.oid AND for_rows.tgtype = 29
        LEFT JOIN triggers for_all ON for_all.tgrelid = r.oid AND for_all.tgtype = 32
    WHERE relkind IN ('r', 'p')
) tables ON true
ORDER BY inherits_row_trigger, name
