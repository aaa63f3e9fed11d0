# shellcheck shell=bash
# What the benchmarks share: a scratch directory, time limits, keywell's processes and figures.

source scripts/lib/cassandra.sh
source scripts/lib/postgres.sh
source scripts/lib/synapse.sh

# shellcheck disable=SC2034
readonly STEP_LIMIT_SECONDS=1800 ROUNDS=${BENCH_ROUNDS:-3} DEVICES=20000 KEYS_PER_DEVICE=50
# The default on a machine of 2 GiB. On a larger one, the data of these benchmarks would fit the default.
# shellcheck disable=SC2034
readonly SMALL_CACHE=(--cache-bytes 256MiB) SMALL_CACHE_MEGABYTES=268

# For errors of a step whose own are redirected.
exec 3>&2
bin_dir='' release_path=${KEYWELL_BENCH_RELEASE_BINARY-} scratch='' step_pid=''
# By the name of a replica: its process, and its flags for keywell-loadtest.
declare -A server_pids=() targets=() admin_urls=()

# Runs a command under a time limit. In the background, so that a signal cleans up at once.
bounded() {
    local status=0
    timeout --kill-after 5 "$STEP_LIMIT_SECONDS" "$@" <&0 &
    step_pid=$!
    wait "$step_pid" || status=$?
    step_pid=
    ((status == 0)) || fail "${1##*/} ended with status $status: $(tail -c 2000 "$scratch"/report.* 2>/dev/null)" 2>&3
}

stop_process() {
    if [[ -n $1 ]] && kill "$1" 2>/dev/null; then
        wait "$1" || true
    fi
}

make_scratch() {
    scratch=$(mktemp -d "$(realpath "${TMPDIR:-/var/tmp}")/keywell-bench.XXXXXX")
    # PostgreSQL may run as another user, who must reach its directory.
    chmod 711 "$scratch"
    trap 'stop_everything; rmdir "$scratch"' EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM
}

stop_everything() {
    local name
    stop_process "$step_pid"
    for name in "${!server_pids[@]}"; do stop_server "$name"; done
    postgres_stop || true
    cassandra_stop "$scratch/cassandra"
    find "$scratch" -mindepth 1 -delete
}

stop_server() {
    stop_process "${server_pids[$1]}"
    unset "server_pids[$1]"
}

# Builds the workspace, unless `bin_dir` is set.
find_keywell() {
    require jq jq
    require ss iproute2
    require curl curl
    # Inherited settings could point it at a real cluster, or turn checks off.
    unset "${!KEYWELL_@}"
    if [[ -z $bin_dir ]]; then
        cargo build --release --workspace --bins --locked
        bin_dir=$(cargo metadata --no-deps --format-version 1 | jq -r .target_directory)/release
    fi
    [[ -x $bin_dir/keywell ]] || fail "$bin_dir has no keywell"
}

# Builds the first release, unless `release_path` is set.
find_release() {
    source scripts/lib/release.sh
    [[ -n $release_path ]] || release_path=$(release_binary optimised)
}

# Lets checkpoints and write-back end, so that no turn pays for the one before.
settle() {
    sleep 3 && sync
}

# start_keywell NAME [FLAG]...: starts a replica with its files in $scratch/NAME. `keywell_binary` may name another binary.
start_keywell() {
    local name=$1 files=$scratch/$1
    : >"$files.out"
    "${keywell_binary:-$bin_dir/keywell}" serve --data-dir "$files" "${@:2}" \
        --http-listen 127.0.0.1:0 --grpc-listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 \
        >>"$files.out" 2>"$files.log" &
    server_pids[$name]=$!
    await_line "$name" "$files.out" "admin"
    admin_urls[$name]=$(url_of "$name" admin)
    targets[$name]="--http-url $(url_of "$name" HTTP) --grpc-url $(url_of "$name" gRPC)"
}

url_of() {
    awk -v label="$2" '$1 == label { print $2; exit }' "$scratch/$1.out"
}

# token_of NAME as|hs
token_of() {
    sed -n "s/^$2_token: //p" "$scratch/$1/registration.yaml"
}

# await_line NAME FILE TEXT: until the server NAME has written TEXT.
await_line() {
    for _ in {1..1200}; do
        ! grep -q "$3" "$2" || return 0
        kill -0 "${server_pids[$1]}" 2>/dev/null || break
        sleep 0.1
    done
    fail "$1 did not start: $(tail -n 5 "$scratch/$1.log")"
}

# start_synapse NAME SETTINGS: SETTINGS is JSON. Sets `synapse_url` and `synapse_token`.
start_synapse() {
    local port python
    port=$(cassandra_free_port) python=$(synapse_python)
    # shellcheck disable=SC2034
    synapse_url=http://127.0.0.1:$port synapse_token=token-of-the-benchmark-bridge
    # No url, so that no transaction competes with the requests. JSON is YAML.
    jq -n --arg token "$synapse_token" '{
        id: "bench", url: null, as_token: $token, hs_token: "token-of-the-benchmark-homeserver",
        sender_localpart: "_bridge_bot", rate_limited: false,
        namespaces: {users: [{regex: "@_bridge_.*:localhost", exclusive: true}]}
    }' >"$scratch/registration.yaml"
    jq --argjson port "$port" --argjson settings "$2" '. + {
        app_service_config_files: ["registration.yaml"],
        listeners: [{type: "http", port: $port, bind_addresses: ["127.0.0.1"], resources: [{names: ["client"]}]}]
    } + $settings' testing/testkit/synapse.json >"$scratch/homeserver.yaml"
    : >"$scratch/$1.log"
    (cd "$scratch" && exec "$python" -m synapse.app.homeserver -c homeserver.yaml) >>"$scratch/$1.log" 2>&1 &
    server_pids[$1]=$!
    await_line "$1" "$scratch/$1.log" "now listening"
}

# loadtest NAME SCENARIO [FLAG]...: runs against a replica, and leaves the report for `keep`.
loadtest() {
    local target
    read -ra target <<<"${targets[$1]}"
    bounded "$bin_dir/keywell-loadtest" "${@:2}" "${target[@]}" --seed 1 --json \
        --registration "$scratch/$1/registration.yaml" >"$scratch/report.json" 2>"$scratch/report.log"
    jq -r '.warnings[] | select(startswith("the generator"))' "$scratch/report.json" >&2
}

# keep FIGURE FILTER: adds a value from the last report to a figure.
keep() {
    jq -er "$2" "$scratch/report.json" >>"$scratch/$1.figure"
}

# add FIGURE VALUE
add() {
    echo "$2" >>"$scratch/$1.figure"
}

median() {
    sort -g "$scratch/$1.figure" | awk '{ values[NR] = $1 } END { print values[int((NR + 1) / 2)] }'
}

# median_ratio FIGURE OTHER_FIGURE: of runs that were made side by side, so that drift cancels out.
median_ratio() {
    paste "$scratch/$1.figure" "$scratch/$2.figure" | awk '{ print $1 / $2 }' >"$scratch/ratio.figure"
    median ratio
}

# The ticks of all cores so far, and those that a hypervisor gave to others.
cpu_ticks() {
    awk '$1 == "cpu" { print $2 + $3 + $4 + $5 + $6 + $7 + $8 + $9, $9 }' /proc/stat
}

calculate() {
    awk "BEGIN { print $1 }"
}

# show LABEL FIGURE: the median, and every run.
show() {
    awk -v label="$1" -v median="$(median "$2")" '
        function text(value) { return sprintf(value >= 100 ? "%.0f" : "%.2f", value) }
        { runs = runs " " text($1) }
        END { printf "%-52s %10s%s\n", label, text(median), (NR > 1 ? "   of" runs : "") }
    ' "$scratch/$2.figure"
}

# judge LABEL EXPRESSION TARGET: TARGET is a comparison, such as ">= 4".
judge() {
    awk -v label="$1" -v target="$3" "BEGIN { value = $2
        printf \"  %-50s %10.2f   %s (%s)\n\", label, value, (value $3 ? \"met\" : \"MISSED\"), target }"
}

# judge_ratio LABEL FIGURE OTHER_FIGURE TARGET
judge_ratio() {
    judge "$1" "$(median_ratio "$2" "$3")" "$4"
}

metrics() {
    curl -fsS --noproxy '*' "${admin_urls[$1]}/metrics"
}

# metric NAME METRIC
metric() {
    metrics "$1" | awk -v name="$2" '$1 == name { print $2 }'
}

peak_megabytes() {
    awk '$1 == "VmHWM:" { print $2 * 1024 / 1e6 }' "/proc/${server_pids[$1]}/status"
}
