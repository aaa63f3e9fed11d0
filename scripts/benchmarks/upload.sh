# shellcheck shell=bash disable=SC2154
# Uploads over HTTP with every signature checked, beside bare verify_strict.

bench_upload() {
    local round devices=2500
    for ((round = 1; round <= ROUNDS; round++)); do
        start_keywell embedded
        loadtest embedded bulk-load --devices "$devices" --upload-transport http
        keep upload .upload.keys_per_second
        stop_server embedded
        rm -r "$scratch/embedded"
        bounded "$bin_dir/keywell-bench" verify $((devices * KEYS_PER_DEVICE)) >>"$scratch/verify.figure"
    done
    show "Upload, 50 a request, keys/s" upload
    show "Bare verify_strict, signatures/s" verify
    judge_ratio "upload over bare" upload verify '>= 0.85'
    # shellcheck disable=SC2034 # The Synapse part reads it.
    upload_rate=$(median upload)
}
