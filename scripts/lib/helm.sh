# shellcheck shell=bash disable=SC2154
# Builds Helm once. Source it after sdks.sh.

helm_version=v4.3.2

# helm_path: prints the path of the program.
helm_path() {
  local dir=$sdks_cache/helm-$helm_version
  if [[ ! -x $dir/helm ]]; then
    echo "Building Helm $helm_version into $dir, which takes a few minutes" >&2
    # Unoptimised and without debug data, which builds sooner.
    GOBIN=$dir sdks_go / install -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' \
      "helm.sh/helm/v4/cmd/helm@$helm_version" >&2 || fail "can't build Helm"
  fi
  echo "$dir/helm"
}
