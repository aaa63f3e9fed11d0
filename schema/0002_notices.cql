-- Each row names devices that are about to be written, with the revision that each will have.
-- `at` is in microseconds of the database's clock, and a bucket is ten seconds. Rows expire and
-- are never deleted, so there is no tombstone to keep.
CREATE TABLE IF NOT EXISTS notices (
    bucket bigint,
    at bigint,
    id bigint,
    devices blob,
    PRIMARY KEY (bucket, at, id)
) WITH default_time_to_live = 86400
    AND gc_grace_seconds = 10800
    AND compaction = {
        'class': 'TimeWindowCompactionStrategy',
        'compaction_window_unit': 'HOURS',
        'compaction_window_size': 1
    };
