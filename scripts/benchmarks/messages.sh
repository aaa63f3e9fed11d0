# shellcheck shell=bash disable=SC2154
# To-device messages to eight workers, beside the same to the bridge, on each store.

declare -F cluster_run >/dev/null || source scripts/lib/cluster-bench.sh

bench_messages() {
    local bridge
    bridge=127.0.0.1:$(cassandra_free_port)
    messages_compare embedded
    cluster_start_nodes 1
    messages_compare cassandra
}

# messages_compare STORE
messages_compare() {
    # Transactions in flight, and events in each.
    local backend=$1 round load workers loads=(1-0 16-0 1-1)
    # The JVM compiles a path only once it has run for a while.
    [[ $backend == embedded ]] || for workers in 0 8; do messages_turn $workers 16 1 10 warm; done
    for ((round = 0; round < ROUNDS; round++)); do
        for load in "${loads[@]}"; do
            for workers in 0 8; do messages_turn $workers "${load%-*}" "${load#*-}" 3 "$backend-$load-$workers"; done
        done
        messages_turn 1 16 0 3 "$backend-16-0-1"
    done
    for load in "${loads[@]}"; do
        show "$backend, ${load%-*} in flight, ${load#*-} events, bridge, messages/s" "$backend-$load-0"
        show "Eight workers, messages/s" "$backend-$load-8"
        judge_ratio "over the bridge" "$backend-$load-8" "$backend-$load-0" '>= 1'
    done
    show "Store reads for 1,000 messages, one worker" "$backend-16-0-1-reads"
    show "Store reads for 1,000 messages, eight workers" "$backend-16-0-8-reads"
    judge_ratio "eight over one" "$backend-16-0-8-reads" "$backend-16-0-1-reads" '<= 1.25'
}

# messages_turn WORKERS IN_FLIGHT EVENTS SECONDS FIGURE: with no workers, the bridge gets them.
messages_turn() {
    local delivery=workers rate sent
    (($1 > 0)) || delivery=bridge
    local flags=(--to-device-delivery "$delivery" --bridge-url "http://$bridge" --drain-delay 0s)
    if [[ $backend == embedded ]]; then
        start_keywell $delivery "${flags[@]}"
    else
        cluster_serve $delivery $delivery "${flags[@]}"
    fi
    bounded "$bin_dir/keywell-bench" messages "$(url_of $delivery HTTP)" "$(token_of $delivery hs)" "$bridge" \
        "$(url_of $delivery gRPC)" "$(token_of $delivery as)" "${@:1:4}" >"$scratch/turn.txt"
    read -r rate sent <"$scratch/turn.txt"
    add "$5" "$rate"
    add "$5-reads" "$(calculate "1000 * $(metric $delivery keywell_message_reads_total) / $sent")"
    stop_server $delivery
}
