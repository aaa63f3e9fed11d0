# shellcheck shell=bash disable=SC2154
# The count feed. Two deployments stay up, one with a bridge, and take short turns, so that a
# machine that drifts does so for both.

readonly FEED_TURNS=15

bench_feed() {
    feed_start "$DEVICES"
    feed_cost --max-claims 60000
    feed_latency 2000
}

# feed_start DEVICES [FLAG]...: the replicas `quiet` and `fed`, each loaded. NAME in a flag is theirs.
feed_start() {
    local flags=("${@:2}")
    feed_address=127.0.0.1:$(cassandra_free_port)
    feed_sizes=(--devices "$1" --random-signatures --audit 200)
    start_keywell quiet --verify-signatures off "${flags[@]//NAME/quiet}"
    start_keywell fed --verify-signatures off "${flags[@]//NAME/fed}" --bridge-url "http://$feed_address"
    loadtest quiet bulk-load "${feed_sizes[@]}"
    loadtest fed bulk-load "${feed_sizes[@]}" --bridge-listen "$feed_address"
}

# feed_claim quiet|fed [FLAG]...: batched claims, added to the figure of that name.
feed_claim() {
    local bridge=()
    [[ $1 == quiet ]] || bridge=(--bridge-listen "$feed_address")
    loadtest "$1" room-join "${feed_sizes[@]}" --resume --batch 100 "${bridge[@]}" "${@:2}"
    keep "$1" .claim.keys_per_second
}

feed_cost() {
    local turn
    for ((turn = 0; turn < FEED_TURNS; turn++)); do
        feed_claim quiet "$@"
        feed_claim fed "$@"
    done
    feed_report
}

feed_report() {
    show "100 a claim, no bridge, keys/s" quiet
    show "100 a claim, counts to a bridge, keys/s" fed
    judge "cost in %, with playing the bridge" "100 * (1 - $(median_ratio fed quiet))" '< 15'
}

# feed_latency RATE [FLAG]...
feed_latency() {
    loadtest fed single "${feed_sizes[@]}" --resume --bridge-listen "$feed_address" --in-flight 64 \
        --duration 10 --rate "$@"
    keep achieved .rate.achieved
    keep p50 .counts.latency_ms.p50
    keep p99 .counts.latency_ms.p99
    show "Single claims a second, of $1 offered" achieved
    show "From answer to count, p50 ms" p50
    judge "p99 ms" "$(median p99)" '< 250'
}
