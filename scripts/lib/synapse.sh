# shellcheck shell=bash
# Installs Synapse from PyPI, for the tests and benchmarks that need a real homeserver.

# shellcheck source=scripts/lib/require.sh
source "$(dirname "${BASH_SOURCE[0]}")/require.sh"

synapse_version=1.163.2

# synapse_python: prints the path of a Python that can run `-m synapse.app.homeserver`.
synapse_python() {
  local cache=${XDG_CACHE_HOME:-$HOME/.cache}/keywell name partial
  require python3 python3
  # Named after both versions, since a virtualenv works with only the Python that made it.
  name=synapse-$synapse_version-$(python3 -VV | cksum | cut -d' ' -f1)
  if [[ ! -d $cache/$name ]]; then
    echo "Installing Synapse $synapse_version into $cache/$name" >&2
    mkdir -p "$cache"
    # The cache appears whole or not at all, even if this run is interrupted or races another.
    # The move breaks the virtualenv's scripts, but not its Python.
    partial=$(mktemp -d "$cache/$name.XXXXXX") || fail "can't write to $cache"
    if ! { python3 -m venv "$partial/$name" &&
      "$partial/$name/bin/pip" install --quiet --disable-pip-version-check \
        "matrix-synapse==$synapse_version"; } >&2; then
      rm -rf "$partial"
      fail "can't install Synapse from PyPI. On Debian or Ubuntu, it needs python3-venv."
    fi
    mv "$partial/$name" "$cache/" || [[ -d $cache/$name ]] || fail "can't write to $cache"
    rm -rf "$partial"
  fi
  echo "$cache/$name/bin/python"
}
