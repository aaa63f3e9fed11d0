{{- define "keywell.name" -}}
{{- ternary .Release.Name (printf "%s-keywell" .Release.Name) (contains "keywell" .Release.Name) | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "keywell.onScylla" -}}
{{- if index .Values.settings "scylla-nodes" }}true{{ end -}}
{{- end }}

{{- define "keywell.releaseLabels" -}}
app.kubernetes.io/name: keywell
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keywell.serverLabels" -}}
{{ include "keywell.releaseLabels" . }}
app.kubernetes.io/component: server
{{- end }}

{{- define "keywell.labels" -}}
{{ include "keywell.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* A pod's metadata. Takes root and component. */}}
{{- define "keywell.podMetadata" -}}
labels:
  {{- $own := include "keywell.labels" .root | fromYaml }}
  {{- merge (dict "app.kubernetes.io/component" .component) $own .root.Values.podLabels | toYaml | nindent 2 }}
{{- with .root.Values.podAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* What every pod's spec shares. Takes root and secrets. */}}
{{- define "keywell.pod" -}}
automountServiceAccountToken: false
# Kubernetes would name these variables KEYWELL_*, as settings are.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- $values := .root.Values }}
{{- range $field, $value := dict "imagePullSecrets" $values.image.pullSecrets "nodeSelector" $values.nodeSelector "tolerations" $values.tolerations }}
{{- with $value }}
{{ $field }}: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- with .secrets }}
volumes:
  # Mounted whole, since a subPath would never see a rotated Secret.
  - name: secrets
    projected:
      defaultMode: 288
      sources:
        {{- range $flag, $secret := . }}
        - secret:
            name: {{ $secret.name | quote }}
            items: [{key: {{ $secret.key | quote }}, path: {{ $flag }}}]
        {{- end }}
{{- end }}
{{- end }}

{{/* What every container shares. Takes root, secrets, and optionally settings and hasData. */}}
{{- define "keywell.container" -}}
{{- $image := .root.Values.image -}}
image: {{ printf "%s:%s" $image.repository ($image.tag | default .root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
resources: {{- toYaml .root.Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- if or .secrets .hasData }}
volumeMounts:
  {{- if .secrets }}
  - {name: secrets, mountPath: /etc/keywell, readOnly: true}
  {{- end }}
  {{- if .hasData }}
  - {name: data, mountPath: /var/lib/keywell}
  {{- end }}
{{- end }}
{{- with .settings }}
# Variables, not flags, so that a command run with `kubectl exec` has them too.
env:
  {{- $all := deepCopy . }}
  {{- range $flag, $_ := $.secrets }}
  {{- $_ := set $all $flag (printf "/etc/keywell/%s" $flag) }}
  {{- end }}
  {{- range $flag, $value := $all }}
  {{- if kindIs "slice" $value }}{{ $value = join "," $value }}{{ end }}
  {{- if kindIs "float64" $value }}{{ $value = int64 $value }}{{ end }}
  - name: KEYWELL_{{ $flag | upper | replace "-" "_" }}
    value: {{ $value | toString | replace "$" "$$" | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The scheme of a listener. Takes root and listener. */}}
{{- define "keywell.scheme" -}}
{{- $listeners := index .root.Values.settings "tls-listeners" | default (list "http" "grpc") -}}
{{- if and (index .root.Values.secrets "tls-cert-file") (has .listener $listeners) }}https{{ else }}http{{ end -}}
{{- end }}
