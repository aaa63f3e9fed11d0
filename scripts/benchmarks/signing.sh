# shellcheck shell=bash disable=SC2154
# Account keys on the embedded store: bulk verification beside bare verify_strict, and a query.

bench_signing() {
    local round hs_token
    head -c 32 /dev/urandom | base64 >"$scratch/master-key"
    start_keywell embedded --master-key-file "$scratch/master-key" --grpc-token of-the-benchmark
    hs_token=$(sed -n 's/^hs_token: //p' "$scratch/embedded/registration.yaml")
    for ((round = 0; round < ROUNDS; round++)); do
        bounded "$bin_dir/keywell-bench" signing "$(url_of embedded gRPC)" of-the-benchmark "$scratch/query" >>"$scratch/events.figure"
        bounded "$bin_dir/keywell-bench" verify 50000 >>"$scratch/verify.figure"
        add query "$(calculate "1000 * $(curl -fsS --noproxy '*' --oauth2-bearer "$hs_token" -d "@$scratch/query" \
            -o "$scratch/answer" -w '%{time_total}' "$(url_of embedded HTTP)/_matrix/federation/v1/query/accounts")")"
        jq -e '[.account_keys[].account_name | strings] | length == 2048' "$scratch/answer" >/dev/null || fail "the query lacks names"
    done
    show "Events verified over gRPC, a second" events
    show "Bare verify_strict, signatures/s" verify
    judge_ratio "events over bare" events verify '>= 0.6'
    show "A query of 2,048 keys over HTTP, ms" query
}
