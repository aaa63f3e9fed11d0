apiVersion: v1
kind: Service
metadata:
  name: {{ include "keywell.name" . }}
  labels: {{- include "keywell.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "keywell.serverLabels" . | nindent 4 }}
  ports:
    - {name: http, port: {{ include "keywell.httpPort" . }}, targetPort: http}
    - {name: grpc, port: 8471, targetPort: grpc}
---
# A gRPC client keeps one connection, so it must see every replica to spread its calls.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "keywell.name" . }}-headless
  labels:
    {{- include "keywell.labels" . | nindent 4 }}
    app.kubernetes.io/component: headless
spec:
  clusterIP: None
  selector: {{- include "keywell.serverLabels" . | nindent 4 }}
  ports:
    - {name: grpc, port: 8471, targetPort: grpc}
    - {name: admin, port: 8472, targetPort: admin}
---
# Only the replicas of the latest revision, so that old ones can't pass `helm test` for it.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "keywell.name" . }}-latest
  labels: {{- include "keywell.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "keywell.serverLabels" . | nindent 4 }}
    {{- include "keywell.templateLabel" . | nindent 4 }}
  ports:
    - {name: admin, port: 8472, targetPort: admin}
