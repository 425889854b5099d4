-- Makes DDL that changes a cached table wait for its readers, as a change of its rows does.
-- It takes a superuser, once for each database. To undo it: DROP SCHEMA blockwash_ddl CASCADE.
CREATE SCHEMA blockwash_ddl;

CREATE FUNCTION blockwash_ddl.find_cached_tables() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    schemas name[];
    names name[];
    -- A trigger's name has a hash of the cached table's, which outlives the table that it was on.
    triggers text[];
    cached record;
BEGIN
    IF current_setting('blockwash.installing', true) = 'on' THEN
        RETURN;
    ELSIF TG_EVENT = 'sql_drop' THEN
        SELECT array_agg(schema_name) FILTER (WHERE object_type IN ('table', 'view')),
               array_agg(object_name) FILTER (WHERE object_type IN ('table', 'view')),
               array_agg(address_names[3]) FILTER (WHERE object_type = 'trigger')
        INTO schemas, names, triggers FROM pg_event_trigger_dropped_objects();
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
                SELECT CASE WHEN r.oid IS NULL THEN classid ELSE 'pg_class'::regclass::oid END,
                       coalesce(ev_class, objid)
                FROM pg_depend LEFT JOIN pg_rewrite r ON classid = r.tableoid AND objid = r.oid
                WHERE refclassid = c.class AND refobjid = c.oid
                    AND (ev_type = '1' OR classid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
                        OR c.class = 'pg_type'::regclass AND classid IN (c.class, 'pg_class'::regclass))
            ) dependent
        )
        SELECT array_agg(nspname), array_agg(relname), array_agg(tgname)
        INTO schemas, names, triggers
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            LEFT JOIN pg_trigger ON tgrelid = c.oid
        WHERE c.oid = ANY (ARRAY(SELECT oid FROM changed WHERE class = 'pg_class'::regclass));
    END IF;

    triggers := ARRAY(
        SELECT split_part(name, '_', 2) FROM unnest(triggers) name WHERE name ^@ 'blockwash_');
    FOR cached IN
        -- Whoever owns the function decides what it does, so it has to be a role that this session
        -- trusts already: its own, the database's owner or a superuser.
        WITH homes AS (
            SELECT n.oid, nspname FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
            WHERE proname = 'blockwash_definition_changed' AND has_schema_privilege(n.oid, 'USAGE')
                AND oidvectortypes(proargtypes) = 'text'
                AND (pg_has_role(proowner, session_user, 'MEMBER') OR pg_has_role(proowner,
                    (SELECT datdba FROM pg_database WHERE datname = current_database()), 'MEMBER'))
        )
        SELECT nspname, relname FROM homes JOIN unnest(schemas, names) t (nspname, relname) USING (nspname)
        UNION
        SELECT nspname, relname FROM homes JOIN pg_class ON relnamespace = homes.oid
        WHERE triggers <> '{}' AND to_hex(hashtext(nspname || '.' || relname)) = ANY (triggers)
    LOOP
        BEGIN
            EXECUTE format('SELECT %I.blockwash_definition_changed($1)', cached.nspname)
            USING cached.relname::text;
        -- The leases themselves have been dropped.
        EXCEPTION WHEN undefined_table THEN
        END;
    END LOOP;
END
$$;

CREATE EVENT TRIGGER blockwash_changed ON ddl_command_end
WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'ALTER TABLE', 'CREATE FOREIGN TABLE',
             'ALTER FOREIGN TABLE', 'CREATE VIEW', 'ALTER VIEW', 'CREATE FUNCTION', 'ALTER FUNCTION',
             'ALTER TYPE')
EXECUTE FUNCTION blockwash_ddl.find_cached_tables();
CREATE EVENT TRIGGER blockwash_dropped ON sql_drop
EXECUTE FUNCTION blockwash_ddl.find_cached_tables();
ALTER EVENT TRIGGER blockwash_changed ENABLE ALWAYS;
ALTER EVENT TRIGGER blockwash_dropped ENABLE ALWAYS;
