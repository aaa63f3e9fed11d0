# shellcheck shell=bash disable=SC2154
# Ten times the data on the embedded store: with the default cache, and then with a quarter of the data's size.

bench_scale() {
    local name
    local -A devices=([small]=$DEVICES [large]=$((DEVICES * 10)))
    for name in large small; do
        start_keywell $name --verify-signatures off
        loadtest $name bulk-load --devices "${devices[$name]}" --random-signatures --audit 1000
    done
    settle
    scale_turns default "the default cache"
    stop_server large
    start_keywell large --verify-signatures off "${SMALL_CACHE[@]}"
    scale_turns squeezed "${SMALL_CACHE[1]} of cache"
    judge "peak memory beyond the cache, MB" "$(peak_megabytes large) - $SMALL_CACHE_MEGABYTES" '<= 150'
}

# scale_turns FIGURE LABEL
scale_turns() {
    local name
    for _ in 1 2 3; do
        for name in small large; do
            # Seven keys a device, which is more than a small cache keeps of most.
            loadtest $name room-join --devices "${devices[$name]}" --random-signatures --audit 1000 \
                --resume --batch 100 --max-claims $((devices[$name] * 7))
            keep "$1-$name" .claim.keys_per_second
        done
    done
    show "1 million keys, 100 a claim, keys/s" "$1-small"
    show "10 million keys, $2, keys/s" "$1-large"
    judge_ratio "large over small" "$1-large" "$1-small" '>= 0.7'
}
