{{- if and (include "keywell.onScylla" .) .Values.migration.enabled }}
{{- $secrets := pick .Values.secrets "scylla-password-file" "scylla-ca-file" "scylla-cert-file" "scylla-key-file" }}
{{- /* A split can't be undone, so it must be asked for. */}}
{{- $settings := ternary .Values.settings (omit .Values.settings "log-shards") (not (not .Values.migration.changeLogShards)) }}
{{- $pod := dict "root" . "component" "migration" "secrets" $secrets "settings" $settings }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "keywell.name" . }}-migrate
  labels: {{- include "keywell.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 4
  activeDeadlineSeconds: 600
  template:
    metadata: {{- include "keywell.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "keywell.pod" $pod | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: migrate
          command: [keywell, migrate]
          {{- with .Values.migration.replicationFactor }}
          args: ["--replication-factor={{ . }}"]
          {{- end }}
          {{- include "keywell.container" $pod | nindent 10 }}
{{- end }}
