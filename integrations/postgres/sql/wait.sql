DECLARE
    held record;
BEGIN
    DELETE FROM {schema}.blockwash_writes WHERE ctid = NEW.ctid;
    -- A row that is missing cannot be locked. This one is a write lease that ended in 1970.
    IF NOT EXISTS (SELECT FROM {schema}.blockwash_leases WHERE name = NEW.name) THEN
        INSERT INTO {schema}.blockwash_leases VALUES (NEW.name, decode(rpad('03', 50, '0'), 'hex'))
        ON CONFLICT DO NOTHING;
    END IF;

    -- If no node serves the table, a shared lock keeps it so. If one does, the error gives that
    -- lock back, or two writers would deadlock over the exclusive one.
    BEGIN
        SELECT name INTO STRICT held FROM {schema}.blockwash_leases
        WHERE name = NEW.name AND (read_term IS NULL OR {drained}) FOR SHARE;
        RETURN NULL;
    EXCEPTION WHEN no_data_found THEN
    END;
    -- Another writer may have done the waiting since. The commit needs the lock even then.
    SELECT lease, read_term, {drained} AS is_drained INTO STRICT held
    FROM {schema}.blockwash_leases WHERE name = NEW.name FOR UPDATE;
    IF held.is_drained THEN
        RETURN NULL;
    END IF;

    -- The server applies neither of these limits to a sleep in a commit.
    IF held.read_term > least(nullif(current_setting('statement_timeout')::interval, '0'),
                              nullif(current_setting('lock_timeout')::interval, '0')) THEN
        RAISE lock_not_available USING MESSAGE =
            format('a wait of %s for the readers is over this session''s timeout', held.read_term);
    END IF;
    -- No node can confirm its lease past the lock. A step of the clock ends at most the sleep that
    -- it falls in, so there is one to spare.
    FOR part IN 0..100 LOOP
        PERFORM pg_sleep(extract(epoch FROM held.read_term)::float8 / 100);
    END LOOP;

    -- A read lease becomes a writer's intent, from its end and for a term more, as under a guard.
    -- The bytes are the state, and then the seconds and nanoseconds of the start and of the end.
    IF get_byte(held.lease, 0) = 1 THEN
        held.lease := decode('02', 'hex') || substr(held.lease, 14) || int8send(
            ('x' || encode(substr(held.lease, 14, 8), 'hex'))::bit(64)::bigint
                + ceil(extract(epoch FROM held.read_term))::bigint) || substr(held.lease, 22);
    END IF;
    UPDATE {schema}.blockwash_leases
    SET lease = held.lease, readers = '{}', server_start = pg_postmaster_start_time()
    WHERE name = NEW.name;
    RETURN NULL;
EXCEPTION WHEN serialization_failure OR lock_not_available OR deadlock_detected THEN
    RAISE USING ERRCODE = SQLSTATE,
        MESSAGE = format('%I is cached, and this commit needs a write guard: %s', NEW.name, SQLERRM),
        HINT = 'Call Table::write_guard before the transaction, and commit through the guard.';
END
