# shellcheck shell=bash disable=SC2154
# Transactions through the embedded store, beside the first release's binary.

bench_relay() {
    local round name in_flight
    local -A bridges=([release]=127.0.0.1:$(cassandra_free_port) [current]=127.0.0.1:$(cassandra_free_port))
    require strace strace
    find_release
    for name in release current; do
        relay_start $name "${bridges[$name]}"
    done
    for ((round = 0; round < ROUNDS; round++)); do
        for in_flight in 1 16; do
            for name in release current; do
                bounded "$bin_dir/keywell-bench" relay "$(url_of $name HTTP)" "$(token_of $name hs)" \
                    "${bridges[$name]}" $in_flight 3 >>"$scratch/$name-$in_flight.figure"
            done
        done
    done
    for name in release current; do
        relay_count_syncs $name
        show "Syncs before an answer, $name" "$name-syncs"
        show "One at a time, $name, transactions/s" "$name-1"
        show "16 in flight, $name, transactions/s" "$name-16"
    done
    judge "syncs before an answer" "$(median current-syncs)" '< 1.1'
    judge_ratio "16 in flight, over the release" current-16 release-16 '>= 5'
}

relay_start() {
    local keywell_binary=$bin_dir/keywell
    # shellcheck disable=SC2034 # start_keywell reads it
    [[ $1 == current ]] || keywell_binary=$release_path
    start_keywell "$1" --bridge-url "http://$2"
}

# With the bridge down, so that only those of the answers are made.
relay_count_syncs() {
    local count=500 trace=$scratch/trace.txt
    strace -f -e trace=fsync,fdatasync -o "$trace" -p "${server_pids[$1]}" 2>"$scratch/strace.log" &
    server_pids["strace"]=$!
    await_line strace "$scratch/strace.log" attached
    bounded curl -fsS --noproxy '*' -X PUT -H "Authorization: Bearer $(token_of "$1" hs)" \
        -d '{"events": [{"type": "m.room.message"}]}' "$(url_of "$1" HTTP)/_matrix/app/v1/transactions/[1-$count]" >/dev/null
    stop_server strace
    add "$1-syncs" "$(calculate "$(grep -c 'sync(' "$trace") / $count")"
}
