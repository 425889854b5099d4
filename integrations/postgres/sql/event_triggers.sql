-- Makes DDL that changes a cached table wait for its readers, as a change of its rows does.
-- It takes a superuser, once for each database. The next statement alone undoes it.
DROP SCHEMA IF EXISTS blockwash_ddl CASCADE;
CREATE SCHEMA blockwash_ddl;

CREATE FUNCTION blockwash_ddl.wait_for_readers() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    schemas name[];
    names name[];
    -- Schemas in which the way to the leases may have been cut.
    broken oid[];
    -- A trigger's name has a hash of the cached table's, which outlives the table that it was on.
    hashes text[];
    cached record;
    longest float8;
BEGIN
    IF current_setting('blockwash.installing', true) = 'on' THEN
        RETURN;
    ELSIF TG_EVENT = 'sql_drop' THEN
        SELECT array_agg(schema_name) FILTER (WHERE object_type IN ('table', 'view')),
               array_agg(object_name) FILTER (WHERE object_type IN ('table', 'view')),
               array_agg(address_names[3]) FILTER (WHERE object_type = 'trigger'),
               array_agg(n.oid) FILTER (WHERE address_names[2] IN ('blockwash_writes', 'blockwash_leases'))
        INTO schemas, names, hashes, broken
        FROM pg_event_trigger_dropped_objects() LEFT JOIN pg_namespace n ON nspname = address_names[1];
    ELSE
        WITH RECURSIVE changed (class, oid) AS (
            SELECT classid, objid FROM pg_event_trigger_ddl_commands()
            UNION
            SELECT dependent.* FROM changed c, LATERAL (
                SELECT c.class, inhparent FROM pg_inherits
                WHERE c.class = 'pg_class'::regclass AND inhrelid = c.oid
                UNION ALL
                SELECT 'pg_type'::regclass::oid, reltype FROM pg_class
                WHERE c.class = 'pg_class'::regclass AND oid = c.oid
                UNION ALL
                SELECT 'pg_class'::regclass::oid, ev_class FROM pg_rewrite
                WHERE c.class = 'pg_rewrite'::regclass AND oid = c.oid AND ev_type = '1'
                UNION ALL
                SELECT CASE WHEN r.oid IS NULL THEN classid ELSE 'pg_class'::regclass::oid END,
                       coalesce(ev_class, objid)
                FROM pg_depend LEFT JOIN pg_rewrite r ON classid = r.tableoid AND objid = r.oid
                WHERE refclassid = c.class AND refobjid = c.oid AND c.class <> 'pg_namespace'::regclass
                    AND (ev_type = '1' OR classid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
                        OR c.class = 'pg_type'::regclass AND classid IN (c.class, 'pg_class'::regclass))
            ) dependent
        )
        SELECT array_agg(nspname), array_agg(relname), array_agg(tgname),
            array_agg(n.oid) FILTER (WHERE relname = 'blockwash_writes')
                || ARRAY(SELECT oid FROM changed WHERE class = 'pg_namespace'::regclass)
        INTO schemas, names, hashes, broken
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            LEFT JOIN pg_trigger ON tgrelid = c.oid
        WHERE c.oid = ANY (ARRAY(SELECT oid FROM changed WHERE class = 'pg_class'::regclass));
    END IF;

    -- A view has no trigger of its own, nor has a table that takes a cached one's name.
    WITH named AS (
        SELECT to_hex(hashtext(nspname || '.' || relname)) AS hash FROM unnest(schemas, names) t (nspname, relname)
    )
    SELECT ARRAY(
        SELECT split_part(name, '_', 2) FROM unnest(hashes) name WHERE name ~ '^blockwash_[0-9a-f]+_'
        UNION
        SELECT split_part(tgname, '_', 2) FROM pg_proc p JOIN pg_trigger ON tgfoid = p.oid
        WHERE proname = 'blockwash_row_changed'
            AND (pronamespace = ANY (broken) OR split_part(tgname, '_', 2) IN (TABLE named))
        UNION
        SELECT hash FROM named
        WHERE hashtext('blockwash_' || hash)::oid IN (SELECT classid FROM pg_locks WHERE objsubid = 2)
    ) INTO hashes;
    IF hashes = '{}' THEN
        RETURN;
    END IF;

    -- The leases know whether anyone is reading, and for how long. But whoever owns the function that
    -- asks them decides what it does, so that has to be a role which this session trusts already: its
    -- own, the database's owner or a superuser.
    FOR cached IN
        WITH homes AS (
            SELECT n.oid, nspname FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
                JOIN pg_class writes ON relnamespace = n.oid AND relname = 'blockwash_writes'
                JOIN pg_trigger ON tgrelid = writes.oid AND tgname = 'blockwash_wait' AND tgenabled = 'A'
            WHERE proname = 'blockwash_definition_changed' AND oidvectortypes(proargtypes) = 'text'
                AND has_schema_privilege(n.oid, 'USAGE') AND has_function_privilege(pg_proc.oid, 'EXECUTE')
                AND n.oid <> ALL (coalesce(array_remove(broken, NULL), '{}'))
                AND (pg_has_role(proowner, session_user, 'MEMBER') OR pg_has_role(proowner,
                    (SELECT datdba FROM pg_database WHERE datname = current_database()), 'MEMBER'))
        )
        SELECT * FROM (
            SELECT nspname, relname FROM homes JOIN unnest(schemas, names) t (nspname, relname) USING (nspname)
            UNION
            SELECT nspname, relname FROM homes JOIN pg_class ON relnamespace = homes.oid
            UNION
            SELECT nspname, convert_from(btrim(tgargs, decode('00', 'hex')), getdatabaseencoding())::name
            FROM homes JOIN pg_proc p ON pronamespace = homes.oid JOIN pg_trigger ON tgfoid = p.oid
            WHERE proname = 'blockwash_row_changed' AND tgnargs = 1
        ) known, to_hex(hashtext(nspname || '.' || relname)) hash WHERE hash = ANY (hashes)
    LOOP
        BEGIN
            EXECUTE format('SELECT %I.blockwash_definition_changed($1)', cached.nspname)
            USING cached.relname::text;
            hashes := array_remove(hashes, cached.hash);
        -- The leases themselves have been dropped.
        EXCEPTION WHEN undefined_table THEN
        END;
    END LOOP;

    -- For the rest, no node can confirm its lease past an advisory lock. Each node shows its term as
    -- another such lock. The default term stands in for those whose connection has just been lost.
    FOR cached IN SELECT hashtext('blockwash_' || hash) AS key, 'blockwash.waited_' || hash AS mark
        FROM unnest(hashes) hash ORDER BY 1
    LOOP
        CONTINUE WHEN current_setting(cached.mark, true) = txid_current()::text;
        PERFORM pg_advisory_xact_lock(cached.key, 0), set_config(cached.mark, txid_current()::text, true);
        SELECT greatest(longest, 3, max(objid::bigint) / 1000.0) INTO longest
        FROM pg_locks JOIN pg_database d ON d.oid = database
        WHERE datname = current_database() AND classid = cached.key::oid AND objsubid = 2;
    END LOOP;
    -- A step of the clock ends at most the sleep that it falls in, so there is one to spare.
    PERFORM pg_sleep(longest / 100) FROM generate_series(0, 100) WHERE longest IS NOT NULL;
END
$$;

CREATE EVENT TRIGGER blockwash_changed ON ddl_command_end
WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'ALTER TABLE', 'CREATE FOREIGN TABLE',
             'ALTER FOREIGN TABLE', 'CREATE VIEW', 'ALTER VIEW', 'CREATE RULE', 'CREATE FUNCTION',
             'ALTER FUNCTION', 'ALTER ROUTINE', 'CREATE AGGREGATE', 'ALTER TYPE', 'ALTER INDEX',
             'CREATE SCHEMA', 'ALTER SCHEMA')
EXECUTE FUNCTION blockwash_ddl.wait_for_readers();
CREATE EVENT TRIGGER blockwash_dropped ON sql_drop
EXECUTE FUNCTION blockwash_ddl.wait_for_readers();
ALTER EVENT TRIGGER blockwash_changed ENABLE ALWAYS;
ALTER EVENT TRIGGER blockwash_dropped ENABLE ALWAYS;
