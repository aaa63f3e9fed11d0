# shellcheck shell=bash disable=SC2154
# The ScyllaDB store on one Cassandra node, beside a bare loop through the same driver.

declare -F bench_feed >/dev/null || source scripts/benchmarks/feed.sh

bench_cassandra() {
    local keyspace devices=10000
    CASSANDRA_JMX=1 CASSANDRA_JVM="-Xms2g -Xmx2g -XX:+UseParallelGC" cassandra_start "$scratch/cassandra"
    node=$(cassandra_nodes "$scratch/cassandra")
    for keyspace in quiet fed hot; do
        bounded "$bin_dir/keywell" migrate --scylla-nodes "$node" --scylla-keyspace $keyspace --log-level error >/dev/null
    done
    feed_start "$devices" --scylla-nodes "$node" --scylla-keyspace NAME
    cassandra_disk $((devices * KEYS_PER_DEVICE))
    cassandra_batches
    # Half of the claims go to a replica that doesn't deliver.
    start_keywell second --scylla-nodes "$node" --scylla-keyspace fed --registration "$scratch/fed/registration.yaml" \
        --bridge-url "http://$feed_address"
    feed_latency 150 --http-url "$(url_of second HTTP)"
    stop_server second
    stop_server quiet
    cassandra_steady
    stop_server fed
    cassandra_hot
}

cassandra_disk() {
    local data=$scratch/cassandra/1/data
    cassandra_nodetool "$scratch/cassandra" 1 flush
    cassandra_nodetool "$scratch/cassandra" 1 compact quiet
    add bytes "$(calculate "$(du -sb "$data/quiet" | cut -f1) / $1")"
    # Both keyspaces were loaded alike.
    add paxos "$(calculate "$(du -sb "$data"/system/paxos-* | cut -f1) / $1 / 2")"
    show "Bytes a key, every table of the keyspace" bytes
    judge "bytes" "$(median bytes)" '<= 130'
    show "Beside it in system.paxos, until that expires" paxos
}

cassandra_batches() {
    local turn
    # The JVM compiles the claim path only once it has run for a while.
    feed_claim fed --duration 20
    rm "$scratch/fed.figure"
    for ((turn = 0; turn < 5; turn++)); do
        feed_claim quiet --duration 5
        feed_claim fed --duration 5
        bounded "$bin_dir/keywell-bench" cql "$node" quiet 256 6 >>"$scratch/bare.figure"
    done
    feed_report
    show "Bare read and conditional write, a second" bare
    judge_ratio "claims with counts over bare" fed bare '>= 0.8'
}

cassandra_steady() {
    local writes bytes
    writes=$(metric fed keywell_store_writes_total) bytes=$(metric fed keywell_store_written_bytes_total)
    # Few devices and a rate that the top-ups keep pace with, so that most are of one key, and
    # tails fill up and are merged.
    loadtest fed steady --devices 100 --user-prefix _bridge_steady_ --random-signatures \
        --bridge-listen "$feed_address" --rate 150 --duration 25
    writes="$(metric fed keywell_store_writes_total) - $writes - 100"
    bytes="$(metric fed keywell_store_written_bytes_total) - $bytes"
    keep claims .claim.keys
    keep top-ups .top_up.requests
    show "Steady state, keys claimed" claims
    show "Steady state, top-ups" top-ups
    judge "conditional writes for each" "($writes) / ($(median claims) + $(median top-ups))" '<= 1'
    judge "bytes for a claim and its top-up, load included" "($bytes) / $(median top-ups)" '< 2000'
}

cassandra_hot() {
    local round
    start_keywell hot --scylla-nodes "$node" --scylla-keyspace hot
    for ((round = 0; round < ROUNDS; round++)); do
        loadtest hot hot-device --user-prefix "_bridge_${round}_" --duration 6
        keep hot .claim.keys_per_second
        bounded "$bin_dir/keywell-bench" cql "$node" hot 1 5 >>"$scratch/bare-hot.figure"
    done
    show "One hot device, 64 in flight, topped up, keys/s" hot
    show "Bare loop on one row, one caller, a second" bare-hot
    judge_ratio "hot device over bare" hot bare-hot '>= 8'
}
