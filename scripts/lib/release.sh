# shellcheck shell=bash
# Builds release 0.1.0 from this repository's history, for the upgrade tests and the benchmarks.

# shellcheck source=scripts/lib/require.sh
source "$(dirname "${BASH_SOURCE[0]}")/require.sh"

release_commit=c083baa1e36fe6e14352a83efa87f5884abe7215
release_checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

# release_binary debug|optimised: prints the path of its `keywell`, which is built only once.
release_binary() {
  local cache=${XDG_CACHE_HOME:-$HOME/.cache}/keywell binary partial
  [[ $1 == debug || $1 == optimised ]] || fail "release_binary takes debug or optimised, not $1"
  binary=$cache/release-${release_commit:0:7}-$1/keywell
  if [[ ! -x $binary ]]; then
    require_cargo
    require git git
    require jq jq
    git -C "$release_checkout" cat-file -e "$release_commit^{commit}" 2>/dev/null ||
      fail "needs commit ${release_commit:0:7}, to build release 0.1.0, and this copy lacks it." \
        "In a shallow clone, run: git fetch --unshallow"
    echo "Building release 0.1.0 into $binary" >&2
    mkdir -p "${binary%/*}"
    # The binary appears whole or not at all, even if this run is interrupted or races another.
    partial=$(mktemp -d "${binary%/*}/build.XXXXXX") || fail "can't write to $cache"
    if ! release_build "$1" "$partial" "$binary" >&2; then
      rm -rf "$partial"
      fail "can't build release 0.1.0 from commit ${release_commit:0:7}"
    fi
    rm -rf "$partial"
  fi
  echo "$binary"
}

# release_build debug|optimised EMPTY_DIR BINARY
release_build() {
  # Asking for examples gives each dependency the features that it has under `cargo test`.
  local flag=--examples folder=debug shared
  [[ $1 == debug ]] || flag=--release folder=release
  shared=$(cd "$release_checkout" && cargo metadata --no-deps --format-version 1 |
    jq -er '.build_directory // .target_directory') || return
  git -C "$release_checkout" archive "$release_commit" | tar -xC "$2" || return
  # It shares the checkout's build folder, and so its dependencies. Its own crates have the same
  # names as the checkout's: under a wrapper, cargo keeps the two apart.
  (cd "$2" && CARGO_BUILD_BUILD_DIR=$shared CARGO_TARGET_DIR=$2/target RUSTC_WORKSPACE_WRAPPER=$(command -v env) \
    cargo build --workspace --locked --bin keywell "$flag") || return
  cp "$2/target/$folder/keywell" "$2/built" && mv "$2/built" "$3"
}
