-- Every write of release 0.1.0 to `devices` names this column, so this stops them all. From here
-- on checkpoints write that table, plainly, with a stored base plus the revision as timestamp.
-- The first new replica runs it, or `keywell migrate` in a new keyspace.
ALTER TABLE devices DROP version;
