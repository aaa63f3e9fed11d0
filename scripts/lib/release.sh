# shellcheck shell=bash
# Builds an earlier keywell from this repository's history, for the benchmarks.
# Call it from the repository's root.

# shellcheck source=scripts/lib/require.sh
source "$(dirname "${BASH_SOURCE[0]}")/require.sh"

# release_binary COMMIT: prints the path of its optimised `keywell`, which is built only once.
release_binary() {
  local commit binary partial status=0
  require git git
  commit=$(git rev-parse --quiet --verify --end-of-options "$1^{commit}") ||
    fail "this copy lacks commit $1. In a shallow clone, run: git fetch --unshallow"
  binary=${XDG_CACHE_HOME:-$HOME/.cache}/keywell/release-${commit:0:7}-optimised/keywell
  if [[ ! -x $binary ]]; then
    require_cargo
    require jq jq
    mkdir -p "${binary%/*}"
    # The binary appears whole or not at all, even if this run is interrupted or races another.
    partial=$(mktemp -d "${binary%/*}/build.XXXXXX") || fail "can't write to ${binary%/*}"
    release_build "$commit" "$partial" "$binary" >&2 || status=$?
    rm -rf "$partial"
    ((status == 0)) || fail "can't build commit $1"
  fi
  echo "$binary"
}

# release_build COMMIT EMPTY_DIR BINARY
release_build() {
  local shared
  shared=$(cargo metadata --no-deps --format-version 1 | jq -er '.build_directory // .target_directory') || return
  # With new times, or cargo would take another commit's crates for this one's.
  git archive "$1" | tar -xmC "$2" || return
  # It shares the checkout's build folder, and so its dependencies. Its own crates have the same
  # names as the checkout's: under a wrapper, cargo keeps the two apart.
  (cd "$2" && CARGO_BUILD_BUILD_DIR=$shared CARGO_TARGET_DIR=$2/target RUSTC_WORKSPACE_WRAPPER=$(command -v env) \
    cargo build --workspace --locked --bin keywell --release) || return
  cp "$2/target/release/keywell" "$2/built" && mv "$2/built" "$3"
}
