# shellcheck shell=bash
# Checks a script's prerequisites.

# fail MESSAGE...: ends the script.
fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# require COMMAND DEBIAN_PACKAGE: installs a missing command if it can, or else says how to.
require() {
  local command=$1 package=$2
  command -v "$command" >/dev/null && return
  if ((EUID == 0)) && command -v apt-get >/dev/null; then
    echo "Installing $package, for $command" >&2
    # Two scripts may run at once, and apt doesn't wait for its own locks.
    flock /var/lib/apt apt-get update -qq >&2 &&
      DEBIAN_FRONTEND=noninteractive flock /var/lib/apt apt-get install -qq --no-install-recommends "$package" >&2 &&
      command -v "$command" >/dev/null && return
  fi
  fail "needs $command. On Debian or Ubuntu: sudo apt-get install $package"
}

require_cargo() {
  command -v cargo >/dev/null || fail "needs cargo. Install Rust with rustup."
}
