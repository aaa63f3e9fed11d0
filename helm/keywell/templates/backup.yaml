{{- $backup := .Values.backup | default dict }}
{{- if and (or $backup.enabled $backup.mountInReplica) (not $backup.existingClaim) }}
{{- fail "Backups need a volume of their own: make a claim, and set backup.existingClaim." }}
{{- end }}
{{- if $backup.enabled }}
{{- if include "keywell.onScylla" . }}
{{- fail "backup.enabled is for the embedded store. On ScyllaDB, take snapshots: see docs/backup.md." }}
{{- end }}
{{- $secrets := pick .Values.secrets "registration" "grpc-token-file" }}
{{- if not $secrets }}
{{- fail "A backup needs a token: set secrets.registration or secrets.grpc-token-file." }}
{{- end }}
{{- $secrets = merge $secrets ($backup.secrets | default dict) }}
{{- $settings := pick .Values.settings "server-name" "log-format" "log-level" }}
{{- $pod := dict "root" . "component" "backup" "secrets" $secrets "settings" $settings "hasBackups" true }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "keywell.name" . }}-backup
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  schedule: {{ $backup.schedule | default "0 3 * * *" | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      template:
        metadata: {{- include "keywell.podMetadata" $pod | nindent 10 }}
        spec:
          {{- include "keywell.pod" $pod | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: backup
              command: [keywell, backup, /var/backups/keywell]
              args:
                - --keep={{ $backup.keep | default 7 | int }}
                - --grpc-url={{ include "keywell.scheme" (dict "root" . "listener" "grpc") }}://{{ include "keywell.name" . }}.{{ .Release.Namespace }}.svc:8471
              {{- include "keywell.container" $pod | nindent 14 }}
{{- end }}
