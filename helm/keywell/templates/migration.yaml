{{- $moves := include "keywell.moves" . }}
{{- if or $moves (and (include "keywell.onScylla" .) .Values.migration.enabled) }}
{{- $secrets := pick .Values.secrets "scylla-password-file" "scylla-ca-file" "scylla-cert-file" "scylla-key-file" }}
{{- /* A split can't be undone, so it must be asked for. */}}
{{- $settings := ternary .Values.settings (omit .Values.settings "log-shards") (not (not (or $moves .Values.migration.changeLogShards))) }}
{{- $pod := dict "root" . "component" "migration" "secrets" $secrets "settings" $settings }}
{{- $args := list }}
{{- with .Values.migration.replicationFactor }}{{ $args = append $args (printf "--replication-factor=%d" (int .)) }}{{ end }}
{{- if not (hasKey .Values.settings "log-shards") }}
{{- $most := ternary .Values.autoscaling.maxReplicas (include "keywell.replicas" .) .Values.autoscaling.enabled }}
{{- $args = append $args (printf "--for-replicas=%d" (max 1 (min 1024 (int $most)))) }}
{{- end }}
{{- if $moves }}
{{- $claim := .Values.persistence.existingClaim | default (printf "data-%s-0" (include "keywell.name" .)) }}
{{- $pod = merge $pod (dict "claim" $claim "hasData" true) }}
{{- $args = append $args (printf "--from-data-dir=%s" (include "keywell.dataDir" .)) }}
{{- end }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "keywell.name" . }}-{{ if $moves }}move{{ else }}migrate{{ end }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    {{- include "keywell.hookPolicies" . | nindent 4 }}
spec:
  backoffLimit: 1
  {{- if not $moves }}
  activeDeadlineSeconds: 600
  {{- end }}
  template:
    metadata: {{- include "keywell.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "keywell.pod" $pod | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: migrate
          command: [keywell, migrate]
          args: {{ toJson $args }}
          {{- include "keywell.container" $pod | nindent 10 }}
{{- end }}
