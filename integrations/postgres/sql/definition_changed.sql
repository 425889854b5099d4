BEGIN
    INSERT INTO {schema}.blockwash_writes
    SELECT txid_current(), name FROM {schema}.blockwash_leases WHERE name = $1 ON CONFLICT DO NOTHING;
END
