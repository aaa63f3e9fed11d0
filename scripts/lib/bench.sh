# shellcheck shell=bash
# What the benchmarks share: a scratch directory, time limits, and keywell's processes.

readonly STEP_LIMIT_SECONDS=1800

bin_dir='' scratch='' step_pid='' keywell_pids=()

die() {
    echo "bench: $*" >&2
    exit 1
}

require_numbers() {
    local number
    for number; do
        [[ $number =~ ^[1-9][0-9]{0,6}$ ]] || die "'$number' is not a number from 1 to 9999999"
    done
}

# Runs a command under a time limit. In the background, so that a signal cleans up at once.
bounded() {
    local status=0
    timeout --kill-after 5 "$STEP_LIMIT_SECONDS" "$@" <&0 &
    step_pid=$!
    wait "$step_pid" || status=$?
    step_pid=
    ((status == 0)) || die "${1##*/} ended with status $status"
}

stop_process() {
    if [[ -n $1 ]] && kill "$1" 2>/dev/null; then
        wait "$1" || true
    fi
}

# make_scratch STOP_STORE: sets `scratch`. On exit, runs the command STOP_STORE and removes it.
make_scratch() {
    stop_store=$1
    scratch=$(mktemp -d "$(realpath "${TMPDIR:-/var/tmp}")/keywell-bench.XXXXXX")
    trap clean_up EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM
}

clean_up() {
    stop_process "$step_pid"
    stop_keywells
    "$stop_store" || true
    # A report is left only by a run that failed, and says why.
    [[ ! -s $scratch/report.json ]] || cat "$scratch/report.json" >&2
    rm -rf "$scratch"
}

describe_machine() {
    echo "$(nproc) cores, stores on $(df --output=fstype "$scratch" | tail -n 1)"
}

# find_keywell ROOT: builds the workspace at ROOT, unless `bin_dir` is set.
find_keywell() {
    command -v jq >/dev/null || die "jq is not installed"
    # Inherited settings could point it at a real cluster, or turn checks off.
    unset "${!KEYWELL_@}"
    if [[ -z $bin_dir ]]; then
        cargo build --release --workspace --bins --manifest-path "$1/Cargo.toml"
        bin_dir=$(cargo metadata --no-deps --format-version 1 --manifest-path "$1/Cargo.toml" |
            jq -r .target_directory)/release
    fi
    [[ -x $bin_dir/keywell && -x $bin_dir/keywell-loadtest ]] ||
        die "$bin_dir has no keywell or no keywell-loadtest"
}

# start_keywell TRANSPORT [FLAG]...: starts one more replica, and sets `url` to its address.
start_keywell() {
    local transport=$1 files=$scratch/keywell-${#keywell_pids[@]}
    : >"$files.out"
    timeout --kill-after 30 "$STEP_LIMIT_SECONDS" "$bin_dir/keywell" serve "${@:2}" \
        --http-listen 127.0.0.1:0 --grpc-listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 \
        >>"$files.out" 2>"$files.log" &
    keywell_pids+=($!)
    for _ in {1..300}; do
        url=$(awk -v name="$transport" 'tolower($1) == name { print $2; exit }' "$files.out")
        [[ -z $url ]] || return 0
        kill -0 "${keywell_pids[-1]}" 2>/dev/null || break
        sleep 0.1
    done
    die "keywell did not start: $(tail -n 5 "$files.log")"
}

stop_keywells() {
    local pid
    for pid in "${keywell_pids[@]}"; do stop_process "$pid"; done
    keywell_pids=()
}

# run_loadtest FIGURES [FLAG]...: prints what the jq filter FIGURES picks from the report.
run_loadtest() {
    bounded "$bin_dir/keywell-loadtest" "${@:2}" --json >"$scratch/report.json"
    jq -r "[$1] | @tsv" "$scratch/report.json"
    rm "$scratch/report.json"
}
