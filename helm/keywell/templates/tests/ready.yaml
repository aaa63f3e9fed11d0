{{- $pod := dict "root" . "component" "test" }}
# An upgrade that fails in a hook changes nothing, and so leaves the earlier number here.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "keywell.name" . }}-revision
  labels: {{- include "keywell.labels" . | nindent 4 }}
data:
  applied: {{ .Release.Revision | quote }}
---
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
      command:
        - /bin/sh
        - -c
        - test "$APPLIED" = {{ .Release.Revision }} && exec "$0" "$@"; echo "Revision {{ .Release.Revision }} failed before it was applied."; exit 1
      args: {{ include "keywell.awaitRevision" (dict "root" . "wait" "1m") }}
      env:
        - name: APPLIED
          valueFrom:
            configMapKeyRef: {name: {{ include "keywell.name" . }}-revision, key: applied, optional: true}
      {{- include "keywell.container" $pod | nindent 6 }}
