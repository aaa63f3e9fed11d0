# shellcheck shell=bash disable=SC2154
# The steps on the embedded store: docs/deployment.md, backup.md and moving.md.

data=/var/lib/keywell

in_replica() { kubectl exec keywell-0 -- "$@"; }

# Twenty devices with ten keys each. A run with --resume finds only the keys that none has claimed.
generate() {
  kubectl exec "$1" -- keywell-loadtest "${@:2}" --devices 20 --keys-per-device 10 --server-name "$server_name" \
    --registration /etc/keywell/registration --http-url http://keywell:8470 --grpc-url http://keywell-headless:8471
}

generated_registration() {
  deploy
  prints "url: http://keywell.$namespace.svc:8470" in_replica cat $data/registration.yaml
  prints "is to call http://keywell.$namespace.svc:8470" in_replica keywell doctor
  uninstall
}

install_embedded() {
  kubectl create -f - <<END
kind: PersistentVolumeClaim
apiVersion: v1
metadata: {name: keywell-backups}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
END
  cat >>"$scratch/values.yaml" <<END
secrets: {registration: {name: bridge-registration, key: registration.yaml}}
backup: {existingClaim: keywell-backups, keep: 2}
END
  deploy --set backup.enabled=true
  helm test keywell >/dev/null
  prints passed generate keywell-0 single --seed 1 --max-claims 50
  status_is keywell-0 '.verdict == "ready" and .registration_id == "bridge" and .one_time_keys == 150'
  kubectl logs keywell-0 | jq --exit-status --slurp 'length > 0 and all(has("level"))' >/dev/null
  refuses "lack settings.server-name" deploy --set settings.server-name=localhost
  refuses "would start an empty one" deploy --set fullnameOverride=other
}

back_up() {
  local run runs=(1 2 3)
  [[ $form == long ]] || runs=(1)
  for run in "${runs[@]}"; do
    kubectl create job "backup-$run" --from=cronjob/keywell-backup
    prints "Backed up 20 devices" await_job "backup-$run"
  done
  status_is keywell-0 '.last_backup_seconds | numbers < 60'
  metric keywell-0 keywell_backup_age_seconds >/dev/null
  kubectl delete jobs "${runs[@]/#/backup-}"
}

restore() {
  local backups
  prints passed generate keywell-0 single --seed 1 --resume --max-claims 50
  deploy --set backup.mountInReplica=true
  mapfile -t backups < <(in_replica ls /var/backups/keywell | grep '\.backup$')
  ((${#backups[@]} == 2)) || fail "the volume should keep 2 backups, not: ${backups[*]}"
  prints "--restore-epoch 1" in_replica keywell restore "/var/backups/keywell/${backups[-1]}" --data-dir $data/restored
  printf '%s\n' 'persistence: {folder: restored}' >>"$scratch/values.yaml"
  sed -i 's/^settings: {/&restore-epoch: 1, /' "$scratch/values.yaml"
  deploy
  prints "announced the 20" in_replica keywell resync
  status_is keywell-0 '.devices == 20 and .one_time_keys == 0'

  helm rollback keywell --wait
  status_is keywell-0 '.ready and .devices == 20 and .one_time_keys == 0'
  deploy
  prints passed generate keywell-0 single --seed 2 --max-claims 50
}

# The old replica stays ready here, since the upgrade fails before it is touched.
failed_upgrade() {
  refuses "must be no more than" deploy --set "podLabels.bad=$(printf 'x%.0s' {1..64})"
  status_is keywell-0 .ready
  refuses "only 0 of 1 replicas" helm test keywell
  deploy
  helm test keywell >/dev/null
}

move_store() {
  local seed=2
  [[ $form == long ]] || seed=1
  refuses "has an embedded store" deploy_on_scylla
  refuses "must be stopped" deploy_on_scylla --set move.enabled=true
  deploy --set replicas=0
  eventually has_replicas 0
  deploy_on_scylla --set move.enabled=true
  helm test keywell >/dev/null
  status_is deployment/keywell '.ready and .replicas.listed == 3 and .devices == 20 and .one_time_keys == 150'
  prints "passed: 150 keys right" generate deployment/keywell single --seed $seed --resume
  refuses "lack settings.scylla-nodes" deploy
  refuses "lack settings.scylla-keyspace" deploy --set "settings.scylla-nodes={$KEYWELL_TEST_SCYLLA_NODES}"
}
