# shellcheck shell=bash
# Runs Apache Cassandra on loopback. Source it, and stop what you start:
#
#   trap 'cassandra_stop "$dir"' EXIT
#   cassandra_start "$dir" 3
#   keywell migrate --scylla-nodes "$(cassandra_nodes "$dir")"
#
# A cluster is a directory, so several can run at once. Node N listens on 127.0.0.N, and logs to
# DIR/N/log. The datacenter is `datacenter1`. Settings, read whenever a node is launched:
#
#   CASSANDRA_PORT   The CQL port of a new cluster; gossip takes the next. Default: a free pair.
#   CASSANDRA_JVM    JVM flags. For benchmarks: "-Xms2g -Xmx2g -XX:+UseParallelGC".
#   CASSANDRA_PAXOS  v1 (the default, and the closer to ScyllaDB) or v2.
#   CASSANDRA_JMX    Set it to open a loopback port for cassandra_nodetool.
#   CASSANDRA_YAML   More lines for cassandra.yaml.
#   CASSANDRA_NETWORK  The start of each node's address, instead of 127.0.0.

# By node: a process whose network namespace it joins.
cassandra_namespaces=()
cassandra_scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")/../cassandra" && pwd)
# Named after the pom's content, so that a new version never meets an old one's jars.
cassandra_jars=${XDG_CACHE_HOME:-$HOME/.cache}/keywell/cassandra-$(cksum <"$cassandra_scripts/pom.xml" | cut -d' ' -f1)
# shellcheck source=scripts/lib/require.sh
source "$cassandra_scripts/../lib/require.sh"

# cassandra_fetch: checks for Java, and fetches the jars from Maven Central unless they are cached.
cassandra_fetch() {
  local java=${JAVA_HOME:+$JAVA_HOME/bin/}java version partial
  require "$java" openjdk-17-jre-headless
  version=$("$java" -XshowSettings:properties -version 2>&1 | sed -n 's/.*java.specification.version = //p')
  [[ $version == 11 || $version == 17 ]] ||
    fail "Cassandra 5.0 needs Java 11 or 17, not $version. Point JAVA_HOME at one."
  [[ -d $cassandra_jars ]] && return
  require mvn maven
  echo "Fetching Cassandra (70 MB) into $cassandra_jars" >&2
  mkdir -p "${cassandra_jars%/*}"
  # The cache appears whole or not at all, even if this run is interrupted or races another.
  partial=$(mktemp -d "$cassandra_jars.XXXXXX")
  if ! mvn -q -B -f "$cassandra_scripts/pom.xml" dependency:copy-dependencies \
    -DoutputDirectory="$partial/${cassandra_jars##*/}" >&2; then
    rm -rf "$partial"
    fail "can't fetch Cassandra from Maven Central"
  fi
  mv "$partial/${cassandra_jars##*/}" "${cassandra_jars%/*}/" || [[ -d $cassandra_jars ]]
  rm -rf "$partial"
}

# cassandra_start DIR [SIZE]: starts 1 to 3 nodes, and returns when all of them serve.
cassandra_start() {
  cassandra_launch "$@"
  cassandra_await "$1"
}

# cassandra_launch DIR [SIZE]: the first half of cassandra_start, to do other work meanwhile.
cassandra_launch() {
  local dir=$1 size=${2:-1} n port
  [[ $size == [123] ]] || fail "a Cassandra cluster has 1 to 3 nodes, not $size"
  cassandra_fetch
  require ss iproute2
  port=${CASSANDRA_PORT:-$(cat "$dir/port" 2>/dev/null || cassandra_free_port)}
  if cassandra_port_is_taken "$port"; then
    fail "port $port or $((port + 1)) is taken. Stop what listens there, or set CASSANDRA_PORT."
  fi
  mkdir -p "$dir"
  echo "$port" >"$dir/port"
  echo "$size" >"$dir/size"
  for ((n = 1; n <= size; n++)); do cassandra_launch_node "$dir" "$n"; done
}

# cassandra_await DIR: the second half.
cassandra_await() {
  local n
  for n in $(seq "$(<"$1/size")"); do cassandra_await_log "$1" "$n" "Startup complete"; done
}

# cassandra_nodes DIR: prints the value for --scylla-nodes.
cassandra_nodes() {
  seq -f "${CASSANDRA_NETWORK:-127.0.0}.%g:$(<"$1/port")" "$(<"$1/size")" | paste -sd, -
}

# cassandra_stop DIR [SIGNAL]: stops every node that runs. Safe to repeat, and before any start.
cassandra_stop() {
  local n
  for n in 1 2 3; do cassandra_stop_node "$1" "$n" "${2:-KILL}"; done
}

# cassandra_start_node DIR N: brings a stopped node back, on its own data.
cassandra_start_node() {
  cassandra_launch_node "$1" "$2"
  cassandra_await_log "$1" "$2" "Startup complete"
}

# cassandra_stop_node DIR N [SIGNAL]: KILL by default, which loses no acknowledged write.
cassandra_stop_node() {
  local pid_file=$1/$2/pid pid
  [[ -f $pid_file ]] || return 0
  pid=$(<"$pid_file")
  rm "$pid_file"
  # Only a job of this shell: a pid file that an earlier run left may name any process by now.
  grep -qx "$pid" <<<"$(jobs -p)" || return 0
  { kill -s "${3:-KILL}" "$pid" && wait "$pid"; } 2>/dev/null || true
}

# cassandra_nodetool DIR N ARGUMENTS...
cassandra_nodetool() {
  local opens package
  # shellcheck source=scripts/cassandra/opens.sh
  source "$cassandra_scripts/opens.sh"
  "${JAVA_HOME:+$JAVA_HOME/bin/}java" -Xmx128m -XX:TieredStopAtLevel=1 "${opens[@]}" -cp "$cassandra_jars/*" \
    -Duser.home="$1" -Dlogback.configurationFile="$1/$2/logback.xml" org.apache.cassandra.tools.NodeTool \
    -h 127.0.0.1 -p $(($(<"$1/port") - 5000 + $2)) "${@:3}"
}

# cassandra_await_log DIR N TEXT: fails with the end of the log if the node dies or stalls first.
cassandra_await_log() {
  local node=$1/$2 deadline=$((SECONDS + 180))
  until grep -qF "$3" "$node/log"; do
    if ! kill -0 "$(<"$node/pid")" 2>/dev/null || ((SECONDS > deadline)); then
      tail -n 30 "$node/log" >&2
      fail "Cassandra node $2 never logged \"$3\""
    fi
    sleep 0.2
  done
}

cassandra_launch_node() {
  local node enter=()
  [[ -z ${cassandra_namespaces[$2]:-} ]] || enter=(nsenter --net --target "${cassandra_namespaces[$2]}")
  mkdir -p "$1/$2"
  node=$(cd "$1/$2" && pwd)
  # Emptied here, not by the child, so that no wait can match a line of the previous run.
  : >"$node/log"
  CASSANDRA_JMX=${CASSANDRA_JMX:-} CASSANDRA_JVM=${CASSANDRA_JVM:-} CASSANDRA_NETWORK=${CASSANDRA_NETWORK:-} \
    CASSANDRA_PAXOS=${CASSANDRA_PAXOS:-} CASSANDRA_YAML=${CASSANDRA_YAML:-} \
    "${enter[@]}" "$cassandra_scripts/node" "$2" "$(<"$1/port")" "$cassandra_jars" "$node" >>"$node/log" 2>&1 </dev/null &
  echo $! >"$node/pid"
}

cassandra_port_is_taken() {
  [[ -n $(ss -Hltn "sport = :$1 or sport = :$(($1 + 1))") ]]
}

# Random, because a node binds only seconds after its launch, and below the ephemeral ports.
cassandra_free_port() {
  local port
  while port=$((10000 + RANDOM % 10000 * 2)) && cassandra_port_is_taken "$port"; do :; done
  echo "$port"
}
