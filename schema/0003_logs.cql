-- Replicas of schema 2 serve on beside these changes.

-- One partition for each segment of a shard's log. An entry's heads are at its position, and its
-- other cells at minus that, so that replay never reads them. The row at the highest bigint is the
-- segment's end: `next` is the position to append at, negated once the segment is sealed, and
-- `sequel` is where the log goes on. Conditional writes only, until the partition is deleted.
-- Its tombstone must outlast a repair, or a node that missed the seal could open the segment again.
CREATE TABLE IF NOT EXISTS logs (
    segment bigint,
    position bigint,
    id bigint,
    data blob,
    next bigint,
    sequel bigint,
    PRIMARY KEY (segment, position)
) WITH compaction = {'class': 'LeveledCompactionStrategy'};

-- The heads of trimmed entries, for readers of counts that lag. Rows expire and are never
-- deleted, so there is no tombstone to keep.
CREATE TABLE IF NOT EXISTS log_history (
    log bigint,
    bucket bigint,
    position bigint,
    id bigint,
    heads blob,
    PRIMARY KEY ((log, bucket), position)
) WITH default_time_to_live = 86400
    AND gc_grace_seconds = 10800
    AND compaction = {
        'class': 'TimeWindowCompactionStrategy',
        'compaction_window_unit': 'HOURS',
        'compaction_window_size': 1
    };

-- The last transaction that the bridge has confirmed. Plain writes only.
CREATE TABLE IF NOT EXISTS bookmarks (
    name text PRIMARY KEY,
    value blob
);

-- The log entry whose state a checkpoint wrote into the row.
ALTER TABLE devices ADD origin blob;
