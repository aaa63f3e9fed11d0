{{- $name := include "keywell.name" . }}
{{- $ingress := .Values.ingress | default dict }}
{{- if $ingress.enabled }}
{{- if not $ingress.hosts }}{{ fail "An Ingress needs ingress.hosts." }}{{ end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ $name }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
  {{- with $ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $ingress.tls }}
  tls: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range $ingress.hosts }}
    - host: {{ quote .host }}
      http:
        paths:
          {{- range .paths | default (list dict) }}
          - path: {{ .path | default "/" | quote }}
            pathType: {{ .pathType | default "Prefix" }}
            backend: {service: {name: {{ $name }}, port: {name: http}}}
          {{- end }}
    {{- end }}
{{- end }}
{{- $route := .Values.httpRoute | default dict }}
{{- if $route.enabled }}
{{- if not $route.parentRefs }}{{ fail "An HTTPRoute needs httpRoute.parentRefs." }}{{ end }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: {{ $name }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
  {{- with $route.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- pick $route "parentRefs" "hostnames" | toYaml | nindent 2 }}
  rules:
    {{- $backend := dict "name" $name "port" (include "keywell.httpPort" . | int) }}
    {{- range $route.rules | default (list dict) }}
    - {{ merge (dict "backendRefs" (list $backend)) . | toJson }}
    {{- end }}
{{- end }}
