# shellcheck shell=bash disable=SC2154
# Ten times the data on the embedded store, with the default cache, which the smaller store fits.

bench_scale() {
    local round name cache_megabytes=268
    local -A devices=([small]=$DEVICES [large]=$((DEVICES * 10)))
    for name in large small; do
        start_keywell $name --verify-signatures off
        loadtest $name bulk-load --devices "${devices[$name]}" --random-signatures --audit 1000
    done
    sleep 3
    for ((round = 0; round < ROUNDS; round++)); do
        for name in small large; do
            # Seven keys a device, which is more than the cache keeps of most.
            loadtest $name room-join --devices "${devices[$name]}" --random-signatures --audit 1000 \
                --resume --batch 100 --max-claims $((devices[$name] * 7))
            keep $name .claim.keys_per_second
        done
    done
    show "1 million keys, 100 a claim, keys/s" small
    show "10 million keys, 100 a claim, keys/s" large
    judge_ratio "large over small" large small '>= 0.5'
    judge "peak memory beyond the cache, MB" "$(peak_megabytes large) - $cache_megabytes" '<= 150'
}
