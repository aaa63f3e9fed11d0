-- Every write of schema 2 to `devices` names this column, so this stops them all. From here
-- on checkpoints write that table, plainly, with a stored base plus the revision as timestamp.
--
-- The timestamp is in the year 9999. The databases drop only cells that are older, and can't read a
-- row that has a newer one: from a write that raced this statement, or from a later snapshot.
ALTER TABLE devices DROP version USING TIMESTAMP 253402300799000000;
