# shellcheck shell=bash disable=SC2154
# The rates of the clustered store. The release's binary and this one take short turns on the same
# nodes, so that a machine that drifts does so for both.

# claim_turn FIGURE NAME SCENARIO [FLAG]...: a turn ends early if it has used its share of the keys.
claim_turn() {
    loadtest "$2" "$3" "${cluster_sizes[@]}" --resume --duration "$cluster_seconds" \
        --max-claims $((cluster_devices * (KEYS_PER_DEVICE - 5) / cluster_turns)) "${@:4}"
    keep "$1" .claim.keys_per_second
}

# batch_turns ROW NAME [FLAG]...: 100 devices a claim, on the replicas `release` and NAME.
batch_turns() {
    local turn is_shared=false
    # One such turn of the release takes ten seconds on three nodes, so there the rows share them.
    if ((cluster_size > 1)) && [[ $1 != batch && -e $scratch/batch-release.figure ]]; then
        cp "$scratch/batch-release.figure" "$scratch/$1-release.figure"
        is_shared=true
    fi
    for ((turn = 0; turn < cluster_turns; turn++)); do
        $is_shared || claim_turn "$1-release" release room-join --batch 100 "${@:3}"
        claim_turn "$1" "$2" room-join --batch 100 "${@:3}"
    done
}

# Each has a bridge of its own, or the one would hear the other's counts.
row_batch() {
    local turn
    cluster_await "a checkpoint" cluster_is_trimmed batch
    cluster_serve release release --bridge-url "http://$cluster_bridge"
    for ((turn = 0; turn < cluster_turns; turn++)); do
        claim_turn batch-release release room-join --batch 100 --bridge-listen "$cluster_bridge"
        claim_turn batch batch room-join --batch 100 --bridge-listen "$batch_bridge"
    done
    cluster_stop release batch
    cluster_compare batch "100 a claim, with a bridge, keys/s" 50
}

# The release keeps one replica, which is its best: a second only adds to the work.
row_two() {
    cluster_serve release release
    cluster_await "a checkpoint" cluster_is_trimmed two
    batch_turns two two
    cluster_stop release two second
    cluster_compare two "100 a claim, two replicas, keys/s" 30
}

row_cold() {
    cluster_await "a checkpoint" cluster_is_trimmed stored
    stop_server stored
    cluster_serve release release
    cluster_serve stored stored --cache-bytes 1MiB
    batch_turns cold stored
    cluster_stop release stored
    cluster_compare cold "100 a claim, 1 MiB of cache, keys/s" 2.5
}

row_single() {
    local turn
    cluster_serve release release
    cluster_await "a checkpoint" cluster_is_trimmed single
    for ((turn = 0; turn < cluster_turns; turn++)); do
        claim_turn single-release release single
        claim_turn single single single
    done
    cluster_stop release single
    cluster_compare single "1 a claim, keys/s" 2.5
}

row_upload() {
    local turn name
    cluster_serve release-upload release_upload
    cluster_serve upload upload
    for ((turn = 0; turn < cluster_turns; turn++)); do
        for name in release-upload upload; do
            loadtest $name bulk-load --devices $((cluster_devices / 5)) --user-prefix "_bridge_${turn}_" \
                --random-signatures --audit 20 --upload-transport http
            keep "${name/release-upload/upload-release}" .upload.keys_per_second
        done
    done
    cluster_stop release-upload upload
    cluster_compare upload "Upload, keys/s" 2
}

# After every other row that claims from the release: they can't resume past a top-up.
row_topup() {
    local turn each=$((cluster_devices / 2 / cluster_turns)) pair
    cluster_await "a checkpoint" cluster_is_trimmed topped
    stop_server topped
    cluster_serve release release
    cluster_serve topped topped
    for ((turn = 0; turn < cluster_turns; turn++)); do
        for pair in release:topup-release topped:topup; do
            bounded "$bin_dir/keywell-bench" top-up "$(url_of "${pair%:*}" HTTP)" "$CLUSTER_AS_TOKEN" \
                "$CLUSTER_HS_TOKEN" $((turn * each)) $(((turn + 1) * each)) >>"$scratch/${pair#*:}.figure"
        done
    done
    cluster_stop release topped
    cluster_compare topup "Claim and top-up, uncached, devices/s" 4
}

row_relay() {
    local turn name
    local -A bridges=([release-relay]=$cluster_bridge [relay]=127.0.0.1:$(cassandra_free_port))
    for name in "${!bridges[@]}"; do
        cluster_serve "$name" "${name/-/_}" --bridge-url "http://${bridges[$name]}"
    done
    for ((turn = 0; turn < cluster_turns; turn++)); do
        for name in release-relay relay; do
            bounded "$bin_dir/keywell-bench" relay "$(url_of $name HTTP)" "$CLUSTER_HS_TOKEN" "${bridges[$name]}" 16 3 \
                >>"$scratch/${name/release-relay/relay-release}.figure"
        done
    done
    cluster_stop release-relay relay
    cluster_compare relay "Transactions relayed a second" 4
}
