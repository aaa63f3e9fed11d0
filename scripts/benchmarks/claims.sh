# shellcheck shell=bash disable=SC2154
# A burst from the embedded store's cache, with no bridge, beside PostgreSQL. Each round starts from freshly loaded stores.

bench_claims() {
    local round batch transport side
    local sizes=(--devices "$DEVICES" --random-signatures --audit 1000)
    # Not every key: pgbench can't avoid empty devices.
    local -A claims=([1]=48000 [100]=400000)
    postgres_start "$scratch/postgres" 16
    postgres_load "$DEVICES" "$KEYS_PER_DEVICE"
    for ((round = 1; round <= ROUNDS; round++)); do
        start_keywell embedded --verify-signatures off
        loadtest embedded bulk-load "${sizes[@]}"
        postgres_use_copy
        for batch in 1 100; do
            for transport in http postgres grpc; do
                side=$transport-$batch
                settle
                if [[ $transport == postgres ]]; then
                    postgres_claim "$DEVICES" "$batch" 16 "${claims[$batch]}" "$side"
                    continue
                fi
                loadtest embedded room-join "${sizes[@]}" --resume --batch "$batch" \
                    --transport "$transport" --max-claims "${claims[$batch]}"
                keep "$side" .claim.keys_per_second
                keep "$side-p99" .claim.latency_ms.p99
            done
        done
        postgres_drop_copy
        stop_server embedded
        rm -r "$scratch/embedded"
    done
    claims_report 100 '>= 4'
    judge_ratio "p99, keywell over PostgreSQL" http-100-p99 postgres-100-p99 '< 1'
    claims_report 1 '>= 2'
}

claims_report() {
    local side
    for side in postgres http grpc; do
        show "$1 a claim, $side, keys/s" "$side-$1"
        show "$1 a claim, $side, p99 ms" "$side-$1-p99"
    done
    judge_ratio "HTTP over PostgreSQL" "http-$1" "postgres-$1" "$2"
    judge_ratio "gRPC over HTTP" "grpc-$1" "http-$1" '>= 0.8'
}
