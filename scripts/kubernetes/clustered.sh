# shellcheck shell=bash disable=SC2154
# The steps with several replicas on the database.

# start_load SECONDS: two generators, one through each Service, which make run after run of that
# length on kept-alive connections. Any failed request ends one.
start_load() {
  local transport container containers=()
  for transport in http grpc; do
    container=$(jq --null-input --arg name $transport --arg image "$image" --arg run "keywell-loadtest steady \
      --transport $transport --upload-transport $transport --user-prefix _bridge_${transport}_ --server-name $server_name \
      --http-url http://keywell:8470 --grpc-url http://keywell-headless:8471 --registration /secret/registration.yaml \
      --devices 100 --keys-per-device 20 --rate 30 --duration $1 --clean-up" '{
        name: $name, image: $image,
        command: ["sh", "-c", "until [ -e /flags/stop ]; do \($run) || exit; done"],
        volumeMounts: [{name: "secret", mountPath: "/secret"}, {name: "flags", mountPath: "/flags"}],
        securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: ["ALL"]}}}')
    containers+=("$container")
  done
  printf '%s\n' "${containers[@]}" | jq --slurp '{
    kind: "Job", apiVersion: "batch/v1", metadata: {name: "load"},
    spec: {backoffLimit: 0, template: {spec: {
      restartPolicy: "Never", containers: ., enableServiceLinks: false,
      securityContext: {runAsNonRoot: true, seccompProfile: {type: "RuntimeDefault"}},
      volumes: [{name: "secret", secret: {secretName: "bridge-registration"}}, {name: "flags", emptyDir: {}}]}}}}' |
    kubectl create -f -
  for transport in http grpc; do eventually is_claiming $transport; done
}

is_claiming() { [[ $(kubectl logs job/load --container "$1") == *claiming* ]]; }

finish_load() {
  kubectl exec job/load --container http -- touch /flags/stop || kubectl exec job/load --container grpc -- touch /flags/stop || true
  await_job load >"$scratch/load" || { cat "$scratch/load" >&2 && fail "a request failed under load"; }
  awk '/^passed: / { runs++; keys += $2 } END { print keys " keys came in " runs " runs, and no request failed"; exit keys < 500 }' "$scratch/load"
  kubectl delete job load
}

# all_have METRIC: whether it is above 0 on every replica.
all_have() {
  local pod
  for pod in $(replicas); do (($(metric "$pod" "$1") > 0)) || return; done
}

evict() {
  jq --null-input --arg name "$1" '{kind: "Eviction", apiVersion: "policy/v1", metadata: {name: $name}}' |
    kubectl create --raw "/api/v1/namespaces/$namespace/pods/$1/eviction" -f -
}

# is_left_by_callers POD: whether its claims stop while it still runs. A replica that merely closed
# its connections at the end would fail a request too seldom for the load alone to show it.
is_left_by_callers() {
  local before=-1 claims
  while claims=$(metric "$1" keywell_claims_total); do
    ((claims != before)) || return 0
    before=$claims
    sleep 2
  done
  return 1
}

rollouts() {
  local before
  start_load 15
  eventually all_have keywell_claims_total
  before=$(replicas)
  deploy_on_scylla --set settings.low-key-threshold=20
  eventually has_replicas 3
  [[ $(replicas) != *"${before%% *}"* ]] || fail "the upgrade replaced no pod"
  if [[ $form == long ]]; then
    deploy_on_scylla --set settings.low-key-threshold=20 --set replicas=1
    eventually has_replicas 1
    deploy_on_scylla --set settings.low-key-threshold=20
    eventually all_have keywell_claims_total
  fi
  finish_load
}

# Within one run, since a new one would connect anew by itself.
eviction() {
  local pods
  read -ra pods <<<"$(replicas)"
  start_load 20
  evict "${pods[0]}" >/dev/null
  refuses "disruption budget" evict "${pods[1]}"
  is_left_by_callers "${pods[0]}" || fail "the evicted replica got claims until its end"
  kubectl wait "pod/${pods[0]}" --for=delete --timeout=2m
  finish_load
  kubectl rollout status deployment/keywell --timeout=2m
}

chart_load_test() {
  local revision
  deploy_on_scylla --set settings.low-key-threshold=20 --set loadtest.enabled=true
  revision=$(helm status keywell --output json | jq .version)
  await_job "keywell-loadtest-$revision"
  all_have keywell_uploaded_keys_total || fail "a replica got none of the uploads, which go over gRPC"
  deploy_on_scylla --set settings.low-key-threshold=20
}

# migration_fails TEXT ARGUMENT...
migration_fails() {
  local began=$SECONDS
  refuses "$1" deploy_on_scylla "${@:2}"
  ((SECONDS - began < 60)) || fail "the migration took $((SECONDS - began)) s to fail"
  refuses "failed before it was applied" helm test keywell
}

failed_migration_of_upgrade() {
  migration_fails absent.invalid --set 'settings.scylla-nodes={absent.invalid:9042}'
  status_is deployment/keywell .ready
}

failed_migration_of_install() {
  migration_fails scylla-password-file --set settings.scylla-username=keywell \
    --set secrets.scylla-password-file.name=absent --set secrets.scylla-password-file.key=password
  uninstall
}

# Without metrics, an autoscaler still brings up its least number.
autoscaled() {
  deploy_on_scylla --set "settings.scylla-keyspace=${namespace//-/_}_2" \
    --set autoscaling.enabled=true --set autoscaling.minReplicas=5 --wait=hookOnly
  eventually has_replicas 5
  helm test keywell >/dev/null
  eventually all_have keywell_logs_owned
  status_is deployment/keywell '.logs >= 12'
  start_load 15
  eventually all_have keywell_claims_total
  finish_load
  uninstall
}
