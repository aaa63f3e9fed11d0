-- As 0003_shut_out.cql, for versions of ScyllaDB that take no timestamp here.
ALTER TABLE devices DROP version;
