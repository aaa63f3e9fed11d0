# shellcheck shell=bash disable=SC2154
# Times requests one at a time, straight to Synapse on SQLite and through keywell in turn.

bench_proxy() {
    start_synapse synapse '{}'
    start_keywell embedded --registration "$scratch/registration.yaml" --homeserver-url "$synapse_url"
    bounded python3 scripts/benchmarks/proxy_latency.py "$synapse_url" "$(url_of embedded HTTP)" "$synapse_token" 8
}
