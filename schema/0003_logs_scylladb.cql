-- Only for ScyllaDB, which otherwise keeps expired rows on disk until the next repair.
ALTER TABLE log_history WITH tombstone_gc = {'mode': 'timeout'};
ALTER TABLE notices WITH tombstone_gc = {'mode': 'timeout'};
