{{- $pod := dict "root" . "component" "test" }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "keywell.name" . }}-test
  labels: {{- include "keywell.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- include "keywell.pod" $pod | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: ready
      command: [keywell, ready, --wait=1m, "--admin-url=http://{{ include "keywell.name" . }}-headless:8472"]
      {{- include "keywell.container" $pod | nindent 6 }}
