{{- $onScylla := include "keywell.onScylla" . }}
{{- $replicas := ternary .Values.replicas .Values.replicaCount (kindIs "invalid" .Values.replicaCount) }}
{{- if and (ne (int .Values.replicas) 1) (ne (int .Values.replicas) (int $replicas)) }}
{{- fail "replicas and replicaCount are one setting, and they differ." }}
{{- end }}
{{- if and (not $onScylla) (or (gt (int $replicas) 1) .Values.autoscaling.enabled) }}
{{- fail "The embedded store serves one replica: each more would hold keys of its own. Set settings.scylla-nodes, or keep replicas at 1 and autoscaling off." }}
{{- end }}
{{- if and $onScylla (not .Values.secrets.registration) }}
{{- fail "Replicas on ScyllaDB must share a registration: set secrets.registration." }}
{{- end }}
{{- if ne (hasKey .Values.secrets "tls-cert-file") (hasKey .Values.secrets "tls-key-file") }}
{{- fail "secrets.tls-cert-file and secrets.tls-key-file go together." }}
{{- end }}
{{- $settings := deepCopy .Values.settings }}
{{- if $onScylla }}
{{- $settings = merge $settings (dict "drain-delay" "10s" "grpc-max-connection-age" "10m" "peer-port" (include "keywell.peerPort" .)) }}
{{- end }}
{{- $_ := set $settings "data-dir" (printf "/var/lib/keywell/%s" .Values.persistence.folder | clean) }}
{{- range $name, $port := dict "http" 8470 "grpc" 8471 "admin" 8472 }}
{{- $_ := set $settings (printf "%s-listen" $name) (printf "%s:%d" $.Values.bindAddress $port) }}
{{- end }}
{{- $pod := dict "root" . "component" "server" "secrets" .Values.secrets "settings" $settings "hasData" (not $onScylla) }}
{{- if not $onScylla }}{{ $_ := set $pod "claim" .Values.persistence.existingClaim }}{{ end }}
apiVersion: apps/v1
kind: {{ if $onScylla }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ $replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "keywell.serverLabels" . | nindent 6 }}
  {{- if $onScylla }}
  # So that a release which crashes soon after its start never replaces every replica.
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- else }}
  serviceName: {{ include "keywell.name" . }}-headless
  # So that an upgrade can replace a pod that never became ready.
  podManagementPolicy: Parallel
  {{- if not $pod.claim }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.persistence.size | quote }}}
  {{- end }}
  {{- end }}
  template:
    metadata: {{- include "keywell.podMetadata" $pod | nindent 6 }}
    spec:
      {{- include "keywell.pod" $pod | nindent 6 }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      {{- if .Values.topologySpreadConstraints }}
      topologySpreadConstraints: {{- toYaml .Values.topologySpreadConstraints | nindent 8 }}
      {{- else if and $onScylla .Values.spreadOver }}
      topologySpreadConstraints:
        {{- range .Values.spreadOver }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          matchLabelKeys: [pod-template-hash]
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keywell.serverLabels" $ | nindent 14 }}
        {{- end }}
      {{- end }}
      {{- with .Values.initContainers }}
      initContainers: {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: keywell
          command: [keywell, serve]
          {{- with .Values.extraArgs }}
          args: {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- include "keywell.container" $pod | nindent 10 }}
          ports:
            - {name: http, containerPort: 8470}
            - {name: grpc, containerPort: 8471}
            - {name: admin, containerPort: 8472}
            {{- if $onScylla }}
            - {name: peer, containerPort: {{ include "keywell.peerPort" . }}}
            {{- end }}
          {{- $healthz := dict "path" "/healthz" "port" "admin" }}
          {{- $probes := dict
            "startupProbe" (dict "httpGet" $healthz "periodSeconds" 1 "failureThreshold" 60)
            "livenessProbe" (dict "httpGet" $healthz "timeoutSeconds" 5 "failureThreshold" 6)
            "readinessProbe" (dict "httpGet" (dict "path" "/readyz" "port" "admin") "periodSeconds" 1 "timeoutSeconds" 2) }}
          {{- range $name, $probe := $probes }}
          {{- $given := get $.Values $name | default dict }}
          {{- /* A probe may have only one way of asking. */}}
          {{- if pick $given "exec" "grpc" "tcpSocket" }}{{ $probe = omit $probe "httpGet" }}{{ end }}
          {{ $name }}: {{- mergeOverwrite (deepCopy $probe) $given | toYaml | nindent 12 }}
          {{- end }}
        {{- with .Values.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
