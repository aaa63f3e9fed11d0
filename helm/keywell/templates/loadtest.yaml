{{- if .Values.loadtest.enabled }}
{{- if not .Values.secrets.registration }}
{{- fail "The load generator needs the tokens: set secrets.registration." }}
{{- end }}
{{- $secrets := merge (pick .Values.secrets "registration" "grpc-token-file") .Values.loadtest.secrets }}
{{- $pod := dict "root" . "component" "loadtest" "secrets" $secrets }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job can't be changed, so each revision has its own.
  name: {{ include "keywell.name" . }}-loadtest-{{ .Release.Revision }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  # A retry would hide a violation.
  backoffLimit: 0
  template:
    metadata: {{- include "keywell.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "keywell.pod" $pod | nindent 6 }}
      restartPolicy: Never
      initContainers:
        - name: wait
          command: {{ include "keywell.awaitRevision" (dict "root" . "wait" "10m") }}
          {{- include "keywell.container" $pod | nindent 10 }}
      containers:
        - name: loadtest
          command: [keywell-loadtest]
          args:
            {{- toYaml .Values.loadtest.args | nindent 12 }}
            - --clean-up
            - --server-name={{ index .Values.settings "server-name" }}
            - --http-url={{ include "keywell.httpUrl" . }}
            - --grpc-url={{ include "keywell.scheme" (dict "root" . "listener" "grpc") }}://{{ include "keywell.name" . }}-headless.{{ .Release.Namespace }}.svc:8471
            {{- range $flag, $_ := $secrets }}
            - --{{ $flag }}=/etc/keywell/{{ $flag }}
            {{- end }}
          {{- include "keywell.container" $pod | nindent 10 }}
{{- end }}
