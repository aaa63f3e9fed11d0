{{- $pod := dict "root" . "component" "test" }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "keywell.name" . }}-test
  labels: {{- include "keywell.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    {{- include "keywell.hookPolicies" . | nindent 4 }}
spec:
  {{- include "keywell.pod" $pod | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: ready
      command: {{ include "keywell.awaitRevision" (dict "root" . "wait" "1m") }}
      {{- include "keywell.container" $pod | nindent 6 }}
