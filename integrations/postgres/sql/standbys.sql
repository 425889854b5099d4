-- The standbys that the server knows of, by a connection or a slot, and that have not received the log
-- up to $1. A promotion replays all that was received. Any role sees how far a slot is, but only
-- pg_read_all_stats how far a connection is.
SELECT coalesce(slot_name::text, application_name)
FROM pg_stat_replication FULL JOIN pg_replication_slots ON active_pid = pid
WHERE slot_type IS DISTINCT FROM 'logical' AND state IS DISTINCT FROM 'backup'
    AND (pid IS NOT NULL OR restart_lsn IS NOT NULL)
    AND coalesce(greatest(write_lsn, restart_lsn), '0/0') < $1::pg_lsn
ORDER BY 1 LIMIT 1
