# shellcheck shell=bash
# The rates of the part `cassandra` on three nodes with three copies. The release is so slow there
# that it gets fewer devices.

declare -F bench_cassandra >/dev/null || source scripts/benchmarks/cassandra.sh

bench_cassandra3() {
    cluster_run 3 3000 2 single relay batch two cold topup upload
}
