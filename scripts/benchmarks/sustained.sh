# shellcheck shell=bash disable=SC2154
# The headline: the embedded store beside PostgreSQL, with 5 million keys and a bridge that is told
# every count. `small` has a cache of half the data, and `default` whatever this machine gives it.
# Each round starts from freshly loaded stores.

readonly SUSTAINED_DEVICES=100000 WINDOW_SECONDS=5

bench_sustained() {
    local round name batch bridge
    bridge=127.0.0.1:$(cassandra_free_port)
    local sizes=(--devices "$SUSTAINED_DEVICES" --random-signatures --audit 1000 --bridge-listen "$bridge")
    local -A claims=([1]=100000 [100]=3000000)
    postgres_start "$scratch/postgres" 16
    postgres_load "$SUSTAINED_DEVICES" "$KEYS_PER_DEVICE"
    for ((round = 1; round <= ROUNDS; round++)); do
        sustained_turn small "${SMALL_CACHE[@]}"
        postgres_use_copy
        for batch in 1 100; do
            settle
            postgres_claim "$SUSTAINED_DEVICES" "$batch" 16 "${claims[$batch]}" "postgres-$batch"
        done
        postgres_drop_copy
        sustained_turn default
    done
    for batch in 100 1; do
        for name in postgres small default; do
            show "$batch a claim, $name, keys/s" "$name-$batch"
            show "$batch a claim, $name, p99 ms" "$name-$batch-p99"
        done
    done
    for name in small default; do sustained_report $name; done
    judge "peak memory beyond the small cache, MB" "$(sort -g "$scratch/small-peak.figure" | tail -n 1) - $SMALL_CACHE_MEGABYTES" '<= 150'
    show "Bytes a key on disk" bytes
    judge "bytes" "$(median bytes)" '<= 120'
}

# sustained_turn NAME [FLAG]...
sustained_turn() {
    local batch
    start_keywell "$1" --verify-signatures off --bridge-url "http://$bridge" "${@:2}"
    loadtest "$1" bulk-load "${sizes[@]}"
    settle
    add bytes "$(calculate "$(du -sB1 "$scratch/$1/store" | cut -f1) / $SUSTAINED_DEVICES / $KEYS_PER_DEVICE")"
    for batch in 1 100; do
        loadtest "$1" room-join "${sizes[@]}" --resume --batch "$batch" --max-claims "${claims[$batch]}"
        keep "$1-$batch" .claim.keys_per_second
        keep "$1-$batch-p99" .claim.latency_ms.p99
    done
    if ((round == ROUNDS)); then
        loadtest "$1" room-join "${sizes[@]}" --resume --batch 100 --top-up --duration 60
        keep "$1-topped" .claim.keys_per_second
        keep "$1-top-ups" .top_up.keys_per_second
        keep "$1-windows" "[.claim.timeline[] | select(.seconds <= 60)]
            | group_by(.seconds / $WINDOW_SECONDS | ceil)[] | map(.keys_per_second) | add / length"
    fi
    add "$1-peak" "$(peak_megabytes "$1")"
    stop_server "$1"
    rm -r "${scratch:?}/$1"
}

sustained_report() {
    show "For 60 s with top-ups, $1, keys/s" "$1-topped"
    show "Its top-ups, keys/s" "$1-top-ups"
    show "Its windows of $WINDOW_SECONDS s, keys/s" "$1-windows"
    judge "the slowest over the mean" "$(sort -g "$scratch/$1-windows.figure" | head -n 1) / $(median "$1-topped")" '>= 0.6'
    judge_ratio "100 a claim, over PostgreSQL" "$1-100" postgres-100 '>= 4'
    judge_ratio "its p99, over PostgreSQL's" "$1-100-p99" postgres-100-p99 '< 1'
    judge_ratio "1 a claim, over PostgreSQL" "$1-1" postgres-1 '>= 2.5'
    show "Peak memory, MB" "$1-peak"
}
