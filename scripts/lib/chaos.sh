# shellcheck shell=bash disable=SC2154,SC2034
# The network and the faults of scripts/chaos. Node N has a namespace of its own, at 10.99.0.N.

readonly DOWN_SECONDS=8
# The last stretch is calm, so that writes in doubt are settled before the final count.
readonly CALM_SECONDS=50
readonly USUAL_MIX=(kill_node kill_replica pause_node drain_replica pause_replica kill_replica split_cluster
  drain_replica kill_replica_in_split kill_replica)
readonly QUICK_MIX=(
  kill_node kill_replica drain_replica stall_replica kill_replica
  pause_node kill_replica drain_replica stall_replica kill_replica
  split_cluster kill_replica drain_replica stall_replica kill_replica
  pause_replica kill_replica drain_replica stall_replica kill_replica
  kill_replica_in_split kill_replica drain_replica stall_replica drain_replica
)
CASSANDRA_NETWORK=10.99.0

make_network() {
  local n
  ip link set lo up
  ip link add switch type bridge
  ip address add $CASSANDRA_NETWORK.254/24 dev switch
  ip link set switch up
  for n in 1 2 3; do
    unshare --net sleep infinity &
    cassandra_namespaces[n]=$!
    while [[ /proc/$!/ns/net -ef /proc/$$/ns/net ]]; do sleep 0.05; done
    ip link add "node$n" type veth peer name eth0 netns $!
    ip link set "node$n" master switch up
    on_node $n ip link set lo up
    on_node $n ip address add "$CASSANDRA_NETWORK.$n/24" dev eth0
    on_node $n ip link set eth0 up
  done
}

on_node() {
  nsenter --net --target "${cassandra_namespaces[$1]}" "${@:2}"
}

# A start can fail while a node is on its way back, so it is repeated as a supervisor would.
# These nodes sync every write, so a short sync period is true, and makes for many checkpoints.
start_replica() {
  local name=replica$1 address=127.0.0.$1
  admin_urls["$name"]=http://$address:8472
  for _ in {1..10}; do
    "$bin_dir/keywell" serve --data-dir "$scratch" --scylla-nodes "$(cassandra_nodes "$cluster")" \
      --max-keys-per-device 2000 --scylla-sync-period 500ms \
      --bridge-url http://127.0.0.1:8473 --http-listen "$address:8470" --grpc-listen "$address:8471" \
      --admin-listen "$address:8472" >"$scratch/$name.out" 2>>"$scratch/$name.log" &
    server_pids["$name"]=$!
    while sleep 0.1 && kill -0 $! 2>/dev/null; do
      ! grep -q admin "$scratch/$name.out" || return 0
    done
  done
  fail "$name did not start: $(tail -n 5 "$scratch/$name.log")"
}

# Before a replica's counters die with it.
note_counters() {
  add checkpoints "$(metric "replica$1" 'keywell_checkpoints_total{outcome="trusted"}')"
  add forwarded "$(metric "replica$1" 'keywell_forwarded_total{outcome="answered"}')"
  echo "{\"withheld\":{\"keys\":$(metric "replica$1" keywell_burnt_keys_total)}}" >>"$scratch/withheld"
}

total() {
  awk '{ sum += $1 } END { print sum + 0 }' "$scratch/$1.figure"
}

issued_keys() {
  local n sum=0
  for n in 1 2 3; do sum=$((sum + $(metric "replica$n" keywell_issued_keys_total))); done
  echo $sum
}

# Waits, and notes how many keys were issued meanwhile.
measure_service() {
  local before
  sleep 2
  before=$(issued_keys)
  sleep $DOWN_SECONDS
  add served $(($(issued_keys) - before))
}

kill_node() {
  cassandra_stop_node "$cluster" "$1"
  measure_service
  cassandra_start_node "$cluster" "$1"
}

pause_node() {
  kill -STOP "$(<"$cluster/$1/pid")"
  measure_service
  kill -CONT "$(<"$cluster/$1/pid")"
}

# The node loses the other two, while every replica still reaches all three.
split_cluster() {
  set_blackholes add "$1"
  measure_service
  set_blackholes del "$1"
}

# A replica dies while its writes are in doubt.
kill_replica_in_split() {
  set_blackholes add "$1"
  sleep 3
  kill_replica "$1"
  set_blackholes del "$1"
}

set_blackholes() {
  local other
  for other in $(($2 % 3 + 1)) $((($2 + 1) % 3 + 1)); do
    on_node "$2" ip route "$1" blackhole "$CASSANDRA_NETWORK.$other"
    on_node $other ip route "$1" blackhole "$CASSANDRA_NETWORK.$2"
  done
}

kill_replica() {
  note_counters "$1"
  kill -KILL "${server_pids[replica$1]}"
  wait "${server_pids[replica$1]}" 2>/dev/null || true
  start_replica "$1"
}

drain_replica() {
  note_counters "$1"
  stop_server "replica$1"
  start_replica "$1"
}

# For longer than the lease on delivery.
pause_replica() {
  kill -STOP "${server_pids[replica$1]}"
  sleep "${2:-8}"
  kill -CONT "${server_pids[replica$1]}"
}

# For just long enough that the others stop forwarding to it.
stall_replica() {
  pause_replica "$1" 1.5
}
