# shellcheck shell=bash disable=SC2154
# What the test cluster takes from the machine, and gives back. Source it after sdks.sh.

machine_kubernetes=1.34.3

# machine_can_host: fails, and prints what is missing, if it can't.
machine_can_host() {
  local needs=()
  ((EUID == 0)) || needs+=(root)
  [[ -d /sys/fs/cgroup/memory ]] || needs+=("cgroup v1")
  ((EUID != 0)) || unshare --net --mount --pid --cgroup --fork test -d /proc/sys/net/bridge 2>/dev/null ||
    needs+=("namespaces and the kernel's br_netfilter")
  command -v apt-get >/dev/null || needs+=(apt)
  command -v micromamba >/dev/null || needs+=(micromamba)
  ((${#needs[@]} == 0)) || { printf '%s\n' "${needs[@]}" | paste -sd, - | sed 's/,/, /g' && return 1; }
}

# machine_tools: fetches them once, and prints their folders as for PATH.
machine_tools() {
  local dir=$sdks_cache/kubernetes-$machine_kubernetes
  local PATH=$PATH:/usr/sbin
  require ip iproute2
  require iptables iptables
  require openssl openssl
  require strip binutils
  if [[ ! -f $dir/complete ]]; then
    echo "Installing Kubernetes $machine_kubernetes and its container tools into $dir" >&2
    rm -rf "$dir"
    micromamba create --quiet --yes --prefix "$dir" --override-channels --channel conda-forge \
      kubernetes-{server,node,client}=$machine_kubernetes etcd coredns runc buildah cni-plugins jq >&2 || exit
    # Unpacked, since installing containerd would start a service.
    (cd "$dir" && flock /var/lib/apt apt-get update -qq && apt-get download -qq containerd netavark &&
      printf '%s\n' ./*.deb | xargs -I % dpkg-deb --extract % debian && rm ./*.deb && touch complete) >&2 || exit
  fi
  echo "$dir/bin:$dir/debian/usr/bin:$dir/debian/usr/lib/podman"
}

# machine_isolate COMMAND...: runs it as process 1 of new namespaces, with a scratch folder in
# NODE_SCRATCH. Its processes and mounts end with it. Its cgroups lie under the caller's, whose
# limits therefore hold, and are removed afterwards.
machine_isolate() {
  local controllers path group
  machine_groups=() machine_pid=''
  NODE_SCRATCH=$(mktemp -d -p "${TMPDIR:-/var/tmp}" keywell-kubernetes.XXXXXX)
  export NODE_SCRATCH
  trap machine_clean_up EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM
  while IFS=: read -r _ controllers path; do
    group=/sys/fs/cgroup/${controllers#name=}
    [[ -n $controllers ]] || group+=unified
    [[ -d $group ]] || continue
    machine_groups+=("$group${path%/}/${NODE_SCRATCH##*/}")
    mkdir "${machine_groups[-1]}"
    # A new one has no processor and no memory.
    if [[ $controllers == cpuset ]]; then cp "$group${path%/}"/cpuset.{cpus,mems} "${machine_groups[-1]}"; fi
  done </proc/self/cgroup
  (
    for group in "${machine_groups[@]}"; do echo $BASHPID >"$group/cgroup.procs"; done
    exec unshare --net --mount --pid --cgroup --uts --ipc --mount-proc --kill-child "$@"
  ) <&0 &
  machine_pid=$!
  wait "$machine_pid"
}

machine_clean_up() {
  local group attempt
  if [[ $(jobs -pr) == "$machine_pid" && -n $machine_pid ]]; then kill -KILL "$machine_pid"; fi
  for group in "${machine_groups[@]}"; do
    # A cgroup can go only once its last process has.
    for attempt in {1..150}; do
      if find "$group" -depth -type d -delete 2>/dev/null; then break; fi
      ((attempt < 150)) || echo "Can't remove the cgroup $group" >&2
      sleep 0.2
    done
  done
  rm -rf --one-file-system "$NODE_SCRATCH"
}
