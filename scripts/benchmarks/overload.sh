# shellcheck shell=bash disable=SC2154
# Batched claims at twice the embedded store's peak, from more connections than it admits.

bench_overload() {
    local round sizes=(--devices "$DEVICES" --keys-per-device 100 --random-signatures)
    ulimit -n "$(ulimit -Hn)"
    for ((round = 0; round < ROUNDS; round++)); do
        start_keywell embedded --verify-signatures off --cache-bytes 512MiB
        loadtest embedded bulk-load "${sizes[@]}" --audit 1000
        sleep 3
        loadtest embedded room-join "${sizes[@]}" --resume --batch 100 --max-claims 600000
        keep peak .claim.keys_per_second
        add before "$(peak_megabytes embedded)"
        loadtest embedded room-join "${sizes[@]}" --resume --batch 100 --in-flight 1500 --duration 5 \
            --tolerate-errors --rate "$(jq '.claim.keys_per_second / 50 | round' "$scratch/report.json")"
        keep kept .claim.keys_per_second
        keep shed '100 * .shortfall.failed_requests / (.shortfall.failed_requests + .claim.requests)'
        keep refusal .shortfall.failure_latency_ms.p99
        keep answer .claim.latency_ms.p99
        keep burnt .audit.burnt_keys
        add after "$(peak_megabytes embedded)"
        stop_server embedded
        rm -r "$scratch/embedded"
    done
    show "Peak, keys/s" peak
    show "Offered twice that, keys/s" kept
    show "Requests shed, %" shed
    show "p99 of a refusal, ms" refusal
    show "p99 of an answer, ms" answer
    show "Peak memory before, MB" before
    show "Peak memory after, MB" after
    judge_ratio "kept of the peak" kept peak '>= 0.8'
    judge "most keys burnt in a round" "$(sort -n "$scratch/burnt.figure" | tail -n 1)" '== 0'
}
