{{/* Stands for a replica's pod, and changes whenever that does. */}}
{{- define "keywell.templateLabel" -}}
{{- $metadata := include "keywell.podMetadata" (dict "root" . "component" "server") -}}
keywell-template: {{ print $metadata (include "keywell.replicaSpec" .) | sha256sum | trunc 16 | quote }}
{{- end }}

{{- define "keywell.replicaSpec" -}}
{{- $onScylla := include "keywell.onScylla" . }}
{{- $settings := deepCopy .Values.settings }}
{{- if $onScylla }}
{{- $settings = merge $settings (dict "drain-delay" "10s" "grpc-max-connection-age" "10m" "http-max-connection-age" "1m" "peer-port" (include "keywell.peerPort" .)) }}
{{- end }}
{{- $_ := set $settings "data-dir" (include "keywell.dataDir" .) }}
{{- if not .Values.secrets.registration }}
{{- $settings = merge $settings (dict "registration-url" (include "keywell.httpUrl" .)) }}
{{- end }}
{{- range $name, $port := dict "http" 8470 "grpc" 8471 "admin" 8472 }}
{{- $_ := set $settings (printf "%s-listen" $name) (printf "%s:%d" $.Values.bindAddress $port) }}
{{- end }}
{{- $pod := dict "root" . "component" "server" "secrets" .Values.secrets "settings" $settings "hasData" (not $onScylla) "hasBackups" (.Values.backup | default dict).mountInReplica }}
{{- if not $onScylla }}{{ $_ := set $pod "claim" .Values.persistence.existingClaim }}{{ end -}}
{{ include "keywell.pod" $pod }}
{{- with .Values.affinity }}
affinity: {{- toYaml . | nindent 2 }}
{{- end }}
terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
{{- if .Values.topologySpreadConstraints }}
topologySpreadConstraints: {{- toYaml .Values.topologySpreadConstraints | nindent 2 }}
{{- else if and $onScylla .Values.spreadOver }}
topologySpreadConstraints:
  {{- range .Values.spreadOver }}
  - topologyKey: {{ quote . }}
    maxSkew: 1
    matchLabelKeys: [pod-template-hash]
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "keywell.serverLabels" $ | nindent 8 }}
  {{- end }}
{{- end }}
{{- with .Values.initContainers }}
initContainers: {{- toYaml . | nindent 2 }}
{{- end }}
containers:
  - name: keywell
    command: [keywell, serve]
    {{- with .Values.extraArgs }}
    args: {{- toYaml . | nindent 6 }}
    {{- end }}
    {{- include "keywell.container" $pod | nindent 4 }}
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
    {{ $name }}: {{- mergeOverwrite (deepCopy $probe) $given | toYaml | nindent 6 }}
    {{- end }}
  {{- with .Values.extraContainers }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
