-- One row for each device. Checkpoints write it.
CREATE TABLE IF NOT EXISTS devices (
    user_id text,
    device_id text,
    version blob,
    head blob,
    tail blob,
    stock blob,
    device_keys blob,
    PRIMARY KEY ((user_id, device_id))
) WITH compaction = {'class': 'LeveledCompactionStrategy'};

-- Every device that a user has, and possibly some that are gone. Writes carry the record's
-- revision as their timestamp, so that a late removal can't hide a device that came back.
CREATE TABLE IF NOT EXISTS user_devices (
    user_id text,
    device_id text,
    PRIMARY KEY (user_id, device_id)
);

-- Small named values that replicas agree on. Conditional writes only.
CREATE TABLE IF NOT EXISTS registers (
    name text PRIMARY KEY,
    version blob,
    value blob
) WITH compaction = {'class': 'LeveledCompactionStrategy'};
