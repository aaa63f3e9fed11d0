# shellcheck shell=bash disable=SC2154
# What the steps do with the release `keywell`, in a namespace of their own.

namespace=keywell-test-$RANDOM$RANDOM
server_name=example.org

kubectl() { command kubectl --namespace "$namespace" "$@"; }
helm() { command helm --namespace "$namespace" "$@"; }

release_prepare() {
  scratch=$(mktemp -d)
  trap release_finish EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM
  kubectl create namespace "$namespace"
  kubectl label namespace "$namespace" pod-security.kubernetes.io/enforce=restricted
  cat >"$scratch/registration.yaml" <<END
id: bridge
url: http://keywell.$namespace.svc:8470
as_token: $(openssl rand -hex 16)t
hs_token: $(openssl rand -hex 16)t
sender_localpart: _bridge_bot
namespaces: {users: [{regex: '@_bridge_.*:$server_name', exclusive: true}]}
END
  kubectl create secret generic bridge-registration --from-file="$scratch/registration.yaml"
  # Small, so that a rollout and its load fit two cores.
  cat >"$scratch/values.yaml" <<END
image: {repository: "${image%:*}", tag: "${image##*:}"}
resources: {requests: {cpu: 100m, memory: 128Mi}}
settings: {server-name: $server_name}

END
  cat >"$scratch/scylla.yaml" <<END
replicas: 3
migration: {replicationFactor: ${KEYWELL_TEST_SCYLLA_REPLICATION_FACTOR:-1}}
settings: {scylla-nodes: [$KEYWELL_TEST_SCYLLA_NODES], scylla-keyspace: ${namespace//-/_}}
END
  eventually kubectl get serviceaccount default
}

release_finish() {
  local status=$? pod
  if ((status != 0)); then
    kubectl get pods,jobs --output wide >&2 || true
    kubectl events --types=Warning | tail >&2 || true
    for pod in $(kubectl get pods --output name); do kubectl logs "$pod" --all-containers --prefix --tail 20 >&2 || true; done
  fi
  command kubectl delete namespace "$namespace" --ignore-not-found --wait=false
  rm -rf "$scratch"
}

# deploy ARGUMENT...: installs or upgrades with the values file, and waits.
deploy() {
  helm upgrade keywell helm/keywell --install --wait --timeout 4m -f "$scratch/values.yaml" "$@" >/dev/null
}

deploy_on_scylla() { deploy -f "$scratch/scylla.yaml" "$@"; }

uninstall() {
  helm uninstall keywell --wait
  eventually prints_nothing kubectl get all,configmaps,poddisruptionbudgets --selector app.kubernetes.io/instance=keywell
  # Helm leaves the embedded store's claim on purpose.
  kubectl delete persistentvolumeclaim data-keywell-0 --ignore-not-found
}

# eventually COMMAND...: repeats it for up to three minutes.
eventually() {
  local deadline=$((SECONDS + 180))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { "$@" >&2 || fail "this never succeeded: $*"; }
    sleep 1
  done
}

prints_nothing() {
  local output
  output=$("$@" 2>/dev/null) && [[ -z $output ]]
}

# prints TEXT COMMAND...
prints() {
  local output
  output=$("${@:2}" 2>&1) || fail "${*:2} failed: $output"
  [[ $output == *"$1"* ]] || fail "${*:2} didn't print \"$1\": $output"
}

# refuses TEXT COMMAND...
refuses() {
  local output
  if output=$("${@:2}" 2>&1); then fail "${*:2} should have failed: $output"; fi
  [[ $output == *"$1"* ]] || fail "${*:2} failed without saying \"$1\": $output"
}

# status_is TARGET CONDITION: for `keywell status --json` in a replica, and a condition of jq.
status_is() {
  local status
  status=$(kubectl exec "$1" -- keywell status --json)
  jq --exit-status "$2" <<<"$status" >/dev/null || { echo "Not $2: $status" >&2 && return 1; }
}

replicas() {
  kubectl get pods --selector app.kubernetes.io/component=server --output jsonpath='{.items[*].metadata.name}'
}

has_replicas() { [[ $(replicas | wc -w) == "$1" ]]; }

# metric POD NAME: the sum of its series.
metric() {
  kubectl get --raw "/api/v1/namespaces/$namespace/pods/$1:8472/proxy/metrics" |
    awk -v name="$2" '$1 == name || index($1, name "{") == 1 { sum += $2; found = 1 } END { if (!found) exit 1; print int(sum) }'
}

has_ended() { kubectl get job "$1" --output json | jq --exit-status '.status.succeeded // .status.failed'; }

# await_job NAME: prints its log, and fails if it did.
await_job() {
  eventually has_ended "$1"
  kubectl logs "job/$1" --all-containers
  kubectl wait "job/$1" --for=jsonpath='{.status.succeeded}=1' --timeout=5s >/dev/null
}
