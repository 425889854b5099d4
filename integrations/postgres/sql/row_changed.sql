BEGIN
    -- The row's deferred trigger runs once for each transaction, when it commits.
    INSERT INTO {schema}.blockwash_writes VALUES (txid_current(), TG_ARGV[0]) ON CONFLICT DO NOTHING;
    RETURN NULL;
END
