# shellcheck shell=bash disable=SC2154,SC2034
# What the parts on Cassandra share: a cluster, and the replicas of two binaries on it.
# A replica whose name starts with `release` runs the release's binary.

readonly CLUSTER_AS_TOKEN=token-of-the-benchmark-bridge CLUSTER_HS_TOKEN=token-of-the-benchmark-homeserver

# cluster_run NODES DEVICES TURNS ROW...: measures those rows that BENCH_ROWS names, or all.
cluster_run() {
    local row chosen=${BENCH_ROWS:-${*:4}} started
    cluster_size=$1 cluster_devices=${BENCH_DEVICES:-$2} cluster_turns=${BENCH_TURNS:-$3}
    cluster_rows=" ${chosen//,/ } " cluster_seconds=${BENCH_TURN_SECONDS:-2.5}
    for row in $cluster_rows; do
        [[ " ${*:4} " == *" $row "* ]] || fail "BENCH_ROWS has '$row', but this part's rows are: ${*:4}"
    done
    cluster_start
    for row in "${@:4}"; do
        cluster_wants "$row" || continue
        started=$SECONDS
        "row_$row"
        echo "  ($row took $((SECONDS - started)) s)"
    done
}

# cluster_wants ROW...: whether any of them is to be measured.
cluster_wants() {
    local row
    for row; do [[ $cluster_rows != *" $row "* ]] || return 0; done
    return 1
}

# cluster_start_nodes COUNT
cluster_start_nodes() {
    local heap=$(($1 == 1 ? 2048 : 1280))m
    CASSANDRA_JMX=1 CASSANDRA_JVM="-Xms$heap -Xmx$heap -XX:+UseParallelGC" \
        CASSANDRA_YAML="commitlog_disk_access_mode: direct" cassandra_start "$scratch/cassandra" "$1"
    cluster_size=$1 cluster_nodes=$(cassandra_nodes "$scratch/cassandra")
}

cluster_start() {
    local row
    find_release
    cluster_start_nodes "$cluster_size"
    cluster_bridge=127.0.0.1:$(cassandra_free_port)
    cluster_sizes=(--devices "$cluster_devices" --random-signatures --audit 200)
    # First, so that their checkpoints are made while the JVM warms up.
    for row in batch two single stored topped; do
        case $row in stored) cluster_wants disk cold ;; topped) cluster_wants topup ;; *) cluster_wants $row ;; esac || continue
        cluster_load $row
    done
    if cluster_wants batch two cold single topup; then
        cluster_serve release release --bridge-url "http://$cluster_bridge"
        loadtest release bulk-load "${cluster_sizes[@]}" --bridge-listen "$cluster_bridge"
        stop_server release
    fi
    cluster_warm_up
}

cluster_load() {
    case $1 in
        batch)
            batch_bridge=127.0.0.1:$(cassandra_free_port)
            cluster_serve batch batch --bridge-url "http://$batch_bridge"
            loadtest batch bulk-load "${cluster_sizes[@]}" --bridge-listen "$batch_bridge"
            return
            ;;
        two)
            cluster_serve two two
            cluster_serve second two
            cluster_await "two replicas to share the logs" cluster_shares_logs two second
            targets["two"]+=" ${targets[second]}"
            ;;
        *) cluster_serve "$1" "$1" ;;
    esac
    loadtest "$1" bulk-load "${cluster_sizes[@]}"
}

# The JVM compiles a path only once it has run for a while, and takes a core to do so.
cluster_warm_up() {
    local name
    for name in release-warm warm; do
        cluster_serve $name "${name/-/_}"
        loadtest $name room-join --devices $((cluster_devices / 10)) --keys-per-device 400 --random-signatures \
            --audit 1 --batch 1-30 --duration "$(calculate "8 * $cluster_seconds")"
        stop_server $name
    done
}

# cluster_serve NAME KEYSPACE [FLAG]...: a replica with default settings, but for unchecked signatures.
cluster_serve() {
    local keywell_binary=$bin_dir/keywell store=(--scylla-nodes "$cluster_nodes" --scylla-keyspace "$2")
    local deadline=$((SECONDS + 60))
    [[ $1 != release* ]] || keywell_binary=$release_path
    # The nodes serve a moment before they all know each other.
    until [[ -e $scratch/$2.keyspace ]]; do
        if "$keywell_binary" migrate "${store[@]}" --replication-factor "$cluster_size" &>"$scratch/migrate.log"; then
            : >"$scratch/$2.keyspace"
        else
            ((SECONDS < deadline)) || fail "can't make keyspace $2: $(tail -n 5 "$scratch/migrate.log")"
            sleep 1
        fi
    done
    mkdir -p "$scratch/$1"
    cat >"$scratch/$1/registration.yaml" <<YAML
id: bench
url: null
as_token: $CLUSTER_AS_TOKEN
hs_token: $CLUSTER_HS_TOKEN
sender_localpart: _bridge_bot
namespaces: {users: [{regex: "@_bridge_.*:localhost", exclusive: true}]}
YAML
    start_keywell "$1" "${store[@]}" --registration "$scratch/$1/registration.yaml" --verify-signatures off "${@:3}"
}

cluster_stop() {
    local name
    for name; do stop_server "$name"; done
}

# cluster_await WHAT COMMAND...
cluster_await() {
    local deadline=$((SECONDS + 180))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "gave up waiting for $1"
        sleep 0.2
    done
}

# cluster_is_trimmed NAME: every change is in a trusted checkpoint.
cluster_is_trimmed() {
    (($(metric "$1" 'keywell_checkpoints_total{outcome="trusted"}') > 0)) &&
        [[ $(metric "$1" keywell_checkpoint_age_seconds) == 0 ]]
}

# cluster_shares_logs NAME...: each owns some of the logs, and can reach the others.
cluster_shares_logs() {
    local name owned sum=0
    for name; do
        owned=$(metric "$name" keywell_logs_owned)
        ((owned > 0 && $(metric "$name" keywell_peers_unreachable) == 0)) || return 1
        sum=$((sum + owned))
    done
    ((sum == $(metrics "$1" | grep -c '^keywell_log_appends_total')))
}

# cluster_compare ROW LABEL TARGET: the targets are for one node.
cluster_compare() {
    show "$2, the release" "$1-release"
    show "$2" "$1"
    if ((cluster_size == 1)); then
        judge_ratio "over the release" "$1" "$1-release" ">= $3"
    else
        printf '  %-50s %10.2f\n' "over the release" "$(median_ratio "$1" "$1-release")"
    fi
}
