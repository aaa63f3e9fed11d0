# shellcheck shell=bash disable=SC2154
# Installs Helm once. Source it after sdks.sh.

helm_version=v4.3.2
helm_packaged_version=4.2.0

# helm_path: prints the path of the program. A package saves minutes of compiling.
helm_path() {
  if command -v micromamba >/dev/null && helm_from_conda_forge; then return; fi
  helm_from_source
}

helm_from_conda_forge() {
  local dir=$sdks_cache/helm-conda-forge-$helm_packaged_version
  if [[ ! -f $dir/complete ]]; then
    echo "Installing Helm $helm_packaged_version from conda-forge into $dir" >&2
    rm -rf "$dir"
    micromamba create --quiet --yes --prefix "$dir" --override-channels --channel conda-forge \
      "kubernetes-helm=$helm_packaged_version" >&2 && touch "$dir/complete" || return
  fi
  echo "$dir/bin/helm"
}

helm_from_source() {
  local dir=$sdks_cache/helm-$helm_version
  if [[ ! -x $dir/helm ]]; then
    echo "Building Helm $helm_version into $dir, which takes a few minutes" >&2
    # Unoptimised and without debug data, which builds sooner.
    GOBIN=$dir sdks_go / install -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' \
      "helm.sh/helm/v4/cmd/helm@$helm_version" >&2 || fail "can't build Helm"
  fi
  echo "$dir/helm"
}
