{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "keywell.serverLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    # Every port, and so the one that replicas call each other on.
    - from:
        - podSelector:
            matchLabels: {{- include "keywell.releaseLabels" . | nindent 14 }}
    {{- range $port, $peers := dict "http" $policy.httpFrom "grpc" $policy.grpcFrom "admin" $policy.adminFrom }}
    {{- /* A rule without peers would admit everyone. */}}
    {{- with $peers }}
    - ports: [{port: {{ $port }}}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- end }}
  {{- with $policy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- if include "keywell.onScylla" $ }}
    - ports: [{port: {{ include "keywell.peerPort" $ }}}]
      to:
        - podSelector:
            matchLabels: {{- include "keywell.serverLabels" $ | nindent 14 }}
    {{- end }}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
