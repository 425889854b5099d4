-- Follows sources.sql. One row for each table behind the relation, and at least one.
SELECT whole.*, tables.* FROM (
    SELECT current_user AS role,
        leases.oid IS NOT NULL AS has_leases,
        EXISTS (SELECT FROM pg_attribute WHERE attrelid = leases.oid AND attname = 'readers') AS has_readers,
        EXISTS (SELECT FROM pg_class WHERE relname = 'blockwash_writes' AND relnamespace = (TABLE home))
            AS has_writes,
        ARRAY(SELECT proname FROM pg_proc WHERE proname ^@ 'blockwash_' AND pronamespace = (TABLE home))
            AS functions,
        (SELECT tgenabled FROM commit_trigger) AS commit_trigger,
        current_setting('is_superuser')::bool
            AND NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'blockwash_ddl') AS wants_event_triggers,
        least(
            (SELECT min(pg_describe_object('pg_class'::regclass, oid, 0)) FROM relations
             WHERE relkind NOT IN ('r', 'p', 'v', 'c', 'i')),
            -- The catalog knows what a body reads only if it is parsed, and then has no text for it.
            (SELECT min(pg_describe_object('pg_proc'::regclass, f.oid, 0))
             FROM functions f JOIN pg_language l ON l.oid = prolang
             WHERE provolatile <> 'i' AND prosrc <> '' AND lanname NOT IN ('c', 'internal'))
        ) AS opaque,
        (TABLE fingerprint) AS fingerprint
    FROM (SELECT) one
        LEFT JOIN pg_class leases ON relname = 'blockwash_leases' AND relnamespace = (TABLE home)
) whole LEFT JOIN (
    SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name,
        pg_has_role(relowner, 'USAGE') AS is_owned,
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
