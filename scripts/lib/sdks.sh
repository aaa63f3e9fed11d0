# shellcheck shell=bash
# Builds what the tests run beside keywell: bridges on real SDKs, the example workers, and the Go library's tests.
# Call these from the repository's root.

# shellcheck source=scripts/lib/require.sh
source "$(dirname "${BASH_SOURCE[0]}")/require.sh"

sdks_cache=${XDG_CACHE_HOME:-$HOME/.cache}/keywell

# sdks_venv NAME REQUIREMENTS...: prints the directory of a virtualenv with exactly these packages.
sdks_venv() {
  local name=$1 venv
  shift
  require python3 python3
  # Named after its content, so that a new pin never meets an old one's packages.
  venv=$sdks_cache/$name-$({ python3 -VV && cat "$@"; } | cksum | cut -d' ' -f1)
  mkdir -p "$sdks_cache"
  (
    # A virtualenv can't be moved into place, so a lock and a marker keep a partial one from use.
    flock 9
    [[ -f $venv/complete ]] && exit
    echo "Installing $* into $venv" >&2
    python3 -m venv --clear "$venv" &&
      "$venv/bin/pip" install --quiet --disable-pip-version-check --no-deps "${@/#/--requirement=}" &&
      touch "$venv/complete"
  ) 9>"$venv.lock" >&2 || fail "can't install $*. On Debian or Ubuntu, it needs python3-venv."
  echo "$venv"
}

# sdks_npm NAME PACKAGE_JSON: prints the directory of the commands of exactly these packages.
sdks_npm() {
  local folder
  require npm npm
  folder=$sdks_cache/$1-$(cksum <"$2" | cut -d' ' -f1)
  mkdir -p "$folder"
  (
    flock 9
    [[ -f $folder/complete ]] && exit
    echo "Installing $2 into $folder" >&2
    cp "$2" "$folder/package.json" &&
      npm install --prefix "$folder" --include=dev --ignore-scripts --no-package-lock --no-audit --no-fund &&
      touch "$folder/complete"
  ) 9>"$folder.lock" >&2 || fail "can't install $2"
  echo "$folder/node_modules/.bin"
}

# sdks_go DIR ARGUMENTS...: runs go with one set of flags, so that all builds share their cache.
sdks_go() {
  command -v go >/dev/null || fail "needs Go 1.26 or later"
  GOCACHE=$sdks_cache/go-build CGO_ENABLED=0 GOFLAGS="$(go env GOFLAGS) -tags=goolm -trimpath" go -C "$@"
}

# sdks_build: builds every program, and exports the variables that lead the tests to them.
sdks_build() {
  # Beside cargo's output: the cache is shared by checkouts that may differ.
  local bin=${CARGO_TARGET_DIR:-target}/go venv
  mkdir -p "$bin"
  bin=$(cd "$bin" && pwd)
  venv=$(sdks_venv mautrix-python testing/testkit/sdks/mautrix-python/requirements.txt)
  sdks_go testing/testkit/sdks/mautrix-go build -o "$bin/mautrix-go"
  sdks_go examples/go-worker build -o "$bin/go-worker"
  sdks_go clients/go test -c -o "$bin/client-tests" ./keywell
  # With a test, cargo picks the features that `cargo test` will, and builds no dependency twice.
  KEYWELL_TEST_RUST_WORKER=$(
    cargo build --workspace --locked --bin rust-worker --bin keywell-loadtest --test it --message-format json-render-diagnostics |
      sed -n 's|.*"executable":"\([^"]*/rust-worker\)".*|\1|p'
  )
  export KEYWELL_TEST_RUST_WORKER KEYWELL_TEST_GO_WORKER=$bin/go-worker KEYWELL_TEST_GO_CLIENT=$bin/client-tests
  export KEYWELL_TEST_MAUTRIX_GO=$bin/mautrix-go KEYWELL_TEST_MAUTRIX_PYTHON=$venv/bin/python
}
