# shellcheck shell=bash
# What scripts/bench and scripts/chaos share. Their work is in testing/bench.

# shellcheck source=scripts/lib/require.sh
source "$(dirname "${BASH_SOURCE[0]}")/require.sh"

# launch bench|chaos [--bin-dir DIR] ARGUMENT...: builds the binaries, unless DIR has them.
launch() {
  local command=$1 root
  root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
  shift
  case ${1-} in
    -h | --help) sed -n '2,/^set /s/^# \{0,1\}//p' "$0" ;;
    --bin-dir)
      [[ -x ${2-}/keywell-bench ]] || fail "--bin-dir needs a folder with keywell, keywell-loadtest and keywell-bench"
      exec env --chdir "$root" "$(realpath "$2")/keywell-bench" "$command" "${@:3}"
      ;;
    *)
      require_cargo
      cd "$root" || exit
      cargo build --release --locked --bin keywell --bin keywell-loadtest
      exec cargo run --release --locked --bin keywell-bench -- "$command" "$@"
      ;;
  esac
}
