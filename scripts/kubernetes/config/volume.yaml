---
kind: PersistentVolume
apiVersion: v1
metadata:
  name: local-NUMBER
spec:
  accessModes: [ReadWriteOnce]
  capacity:
    storage: 10Gi
  # A hostPath would ignore the chart's fsGroup.
  local:
    path: /var/lib/volumes/NUMBER
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [node]}]
