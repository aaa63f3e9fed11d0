# shellcheck shell=bash disable=SC2154
# Synapse on PostgreSQL, holding the keys itself. Fewer devices, since it is slow to register them.

source scripts/lib/sdks.sh

bench_synapse() {
    local driver upload single batched settings
    driver=$(sdks_venv psycopg2 scripts/benchmarks/requirements.txt)
    postgres_start "$scratch/postgres" 16
    settings=$(jq -n '{database: {name: "psycopg2", args: {cp_min: 16, cp_max: 16}}, experimental_features: {}}')
    # It finds the database through the PG* variables.
    PYTHONPATH=$(echo "$driver"/lib/*/site-packages) start_synapse synapse "$settings"
    bounded python3 scripts/benchmarks/synapse_keys.py "$synapse_url" "$synapse_token" "$ROUNDS" \
        "$postgres_bin/psql" >"$scratch/rounds"
    while read -r upload single batched; do
        add upload "$upload" && add single "$single" && add batched "$batched"
    done <"$scratch/rounds"
    show "Upload, no signature checked, keys/s" upload
    show "1 a claim, keys/s" single
    show "100 a claim, keys/s" batched
    if [[ -n ${upload_rate-} ]]; then
        judge "keywell's checked upload over Synapse's" "$upload_rate / $(median upload)" '> 1'
    fi
}
