-- As 0003_shut_out.cql. ScyllaDB ignores every cell of a column that is gone.
ALTER TABLE devices DROP version;
