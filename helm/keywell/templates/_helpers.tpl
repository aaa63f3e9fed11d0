{{- define "keywell.appName" -}}
{{- .Values.nameOverride | default "keywell" | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* Short enough for every suffix. */}}
{{- define "keywell.name" -}}
{{- $app := include "keywell.appName" . -}}
{{- $usual := ternary .Release.Name (printf "%s-%s" .Release.Name $app) (contains $app .Release.Name) -}}
{{- .Values.fullnameOverride | default $usual | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "keywell.httpPort" -}}
{{- .Values.service.port | default 8470 -}}
{{- end }}

{{- define "keywell.peerPort" -}}
{{- index .Values.settings "peer-port" | default 8473 | int -}}
{{- end }}

{{- define "keywell.serviceAccount" -}}
{{- $account := .Values.serviceAccount | default dict -}}
{{- $account.name | default (ternary (include "keywell.name" .) "" (not (not $account.create))) -}}
{{- end }}

{{- define "keywell.onScylla" -}}
{{- if index .Values.settings "scylla-nodes" }}true{{ end -}}
{{- end }}

{{- define "keywell.replicas" -}}
{{- ternary .Values.replicas .Values.replicaCount (kindIs "invalid" .Values.replicaCount) | int -}}
{{- end }}

{{- define "keywell.dataDir" -}}
{{- printf "/var/lib/keywell/%s" .Values.persistence.folder | clean -}}
{{- end }}

{{- define "keywell.httpUrl" -}}
{{ include "keywell.scheme" (dict "root" . "listener" "http") }}://{{ include "keywell.name" . }}.{{ .Release.Namespace }}.svc:{{ include "keywell.httpPort" . }}
{{- end }}

{{/* Once the Deployment exists the move is over, and the old volume may be gone. */}}
{{- define "keywell.moves" -}}
{{- if and (.Values.move | default dict).enabled (not (lookup "apps/v1" "Deployment" .Release.Namespace (include "keywell.name" .))) }}true{{ end -}}
{{- end }}

{{/* `helm uninstall` deletes no hook, so a failed one prints its log and goes. */}}
{{- define "keywell.hookPolicies" -}}
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
helm.sh/hook-output-log-policy: hook-failed
{{- end }}

{{/* A command that waits until all the replicas of this revision are ready. Takes root and wait. */}}
{{- define "keywell.awaitRevision" -}}
{{- $scaling := .root.Values.autoscaling -}}
{{- $replicas := ternary $scaling.minReplicas (include "keywell.replicas" .root) $scaling.enabled -}}
[keywell, ready, --wait={{ .wait }}, --replicas={{ int $replicas }}, "--admin-url=http://{{ include "keywell.name" .root }}-latest:8472"]
{{- end }}

{{- define "keywell.releaseLabels" -}}
app.kubernetes.io/name: {{ include "keywell.appName" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keywell.serverLabels" -}}
{{ include "keywell.releaseLabels" . }}
app.kubernetes.io/component: server
{{- end }}

{{- define "keywell.labels" -}}
{{- $own := dict "app.kubernetes.io/version" .Chart.AppVersion "app.kubernetes.io/managed-by" .Release.Service -}}
{{- merge $own (include "keywell.releaseLabels" . | fromYaml) (.Values.commonLabels | default dict) | toYaml -}}
{{- end }}

{{/* A pod's metadata. Takes root, component, and optionally labels. */}}
{{- define "keywell.podMetadata" -}}
labels:
  {{- $own := include "keywell.labels" .root | fromYaml }}
  {{- merge (dict "app.kubernetes.io/component" .component) (.labels | default dict) $own .root.Values.podLabels | toYaml | nindent 2 }}
{{- with .root.Values.podAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/*
What every pod's spec shares. Takes root, component, and optionally secrets, claim and hasBackups.
Values that the first chart lacked may be missing here, after `helm upgrade --reuse-values`.
*/}}
{{- define "keywell.pod" -}}
{{- $values := .root.Values -}}
{{- $account := $values.serviceAccount | default dict -}}
automountServiceAccountToken: {{ $account.automount | default false }}
{{- /* The migration runs before the chart's own account is made. */}}
{{- if not (and $account.create (eq .component "migration")) }}
{{- with include "keywell.serviceAccount" .root }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- end }}
# Kubernetes would name these variables KEYWELL_*, as settings are.
enableServiceLinks: false
{{- $unprivileged := dict "runAsNonRoot" true "runAsUser" 10001 "runAsGroup" 10001 "fsGroup" 10001 "fsGroupChangePolicy" "OnRootMismatch" "seccompProfile" (dict "type" "RuntimeDefault") }}
securityContext: {{- $values.podSecurityContext | default $unprivileged | toYaml | nindent 2 }}
{{- $pullSecrets := concat $values.image.pullSecrets ($values.imagePullSecrets | default list) }}
{{- range $field, $value := pick $values "nodeSelector" "tolerations" "priorityClassName" "hostAliases" "dnsConfig" | merge (dict "imagePullSecrets" $pullSecrets) }}
{{- with $value }}
{{ $field }}: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- $volumes := concat ($values.volumes | default list) ($values.extraVolumes | default list) }}
{{- with .claim }}
{{- $volumes = append $volumes (dict "name" "data" "persistentVolumeClaim" (dict "claimName" .)) }}
{{- end }}
{{- if .hasBackups }}
{{- $volumes = append $volumes (dict "name" "backups" "persistentVolumeClaim" (dict "claimName" $values.backup.existingClaim)) }}
{{- end }}
{{- if or .secrets $volumes }}
volumes:
{{- end }}
{{- with $volumes }}
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .secrets }}
  # Mounted whole, since a subPath would never see a rotated Secret.
  - name: secrets
    projected:
      defaultMode: 288
      sources:
        {{- range $flag, $secret := . }}
        - secret:
            name: {{ $secret.name | quote }}
            items: [{key: {{ $secret.key | quote }}, path: {{ $flag }}}]
            {{- if eq $.component "migration" }}
            # So that it starts, and names what is missing.
            optional: true
            {{- end }}
        {{- end }}
{{- end }}
{{- end }}

{{/* What every container shares. Takes root, secrets, and optionally settings, hasData and hasBackups. */}}
{{- define "keywell.container" -}}
{{- $values := .root.Values -}}
{{- $image := printf "%s:%s" $values.image.repository ($values.image.tag | default .root.Chart.AppVersion) -}}
image: {{ list $image $values.image.digest | compact | join "@" | quote }}
imagePullPolicy: {{ $values.image.pullPolicy }}
{{- $small := $values.jobResources | default (dict "requests" (dict "cpu" "50m" "memory" "64Mi") "limits" (dict "memory" "1Gi")) }}
resources: {{- ternary $values.resources $small (or (eq .component "server") (not (not .hasData))) | toYaml | nindent 2 }}
{{- $readOnly := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) }}
securityContext: {{- $values.securityContext | default $readOnly | toYaml | nindent 2 }}
{{- $mounts := concat ($values.volumeMounts | default list) ($values.extraVolumeMounts | default list) }}
{{- if or .secrets .hasData .hasBackups $mounts }}
volumeMounts:
  {{- if .secrets }}
  - {name: secrets, mountPath: /etc/keywell, readOnly: true}
  {{- end }}
  {{- if .hasData }}
  - {name: data, mountPath: /var/lib/keywell}
  {{- end }}
  {{- if .hasBackups }}
  - {name: backups, mountPath: /var/backups/keywell}
  {{- end }}
  {{- with $mounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- with .settings }}
{{- with $values.extraEnvFrom }}
envFrom: {{- toYaml . | nindent 2 }}
{{- end }}
# Variables, not flags, so that a command run with `kubectl exec` has them too.
env:
  {{- with $values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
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
