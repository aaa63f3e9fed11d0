{{- $labels := merge (include "keywell.labels" . | fromYaml) .Values.monitoring.labels }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "keywell.releaseLabels" . | nindent 6 }}
      app.kubernetes.io/component: headless
  endpoints: [{port: admin, path: /metrics}]
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- toYaml $labels | nindent 4 }}
{{- $rules := .Files.Get "files/alerts.yaml" }}
{{- if .Values.monitoring.serviceMonitor }}
{{- /* Only then is the job known. Unscoped, another release's replicas would hide this one's outage. */}}
{{- $scope := printf `namespace="%s",job="%s-headless"` .Release.Namespace (include "keywell.name" .) }}
{{- $rules = regexReplaceAll `(keywell_\w+)\{` $rules (printf "${1}{%s," $scope) }}
{{- $rules = regexReplaceAll `(keywell_\w+)([\[)])` $rules (printf "${1}{%s}${2}" $scope) }}
{{- end }}
spec: {{- $rules | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "keywell.name" . }}-dashboard
  labels: {{- merge (dict "grafana_dashboard" "1") $labels | toYaml | nindent 4 }}
data:
  keywell.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
