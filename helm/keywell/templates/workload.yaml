{{- $onScylla := include "keywell.onScylla" . }}
apiVersion: apps/v1
kind: {{ if $onScylla }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ include "keywell.replicas" . }}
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
  {{- if not .Values.persistence.existingClaim }}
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
    {{- $pod := dict "root" . "component" "server" "labels" (include "keywell.templateLabel" . | fromYaml) }}
    metadata: {{- include "keywell.podMetadata" $pod | nindent 6 }}
    spec: {{- include "keywell.replicaSpec" . | nindent 6 }}
