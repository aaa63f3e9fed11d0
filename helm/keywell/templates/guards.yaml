{{- /* Values that can't work, or that would serve from another store than the release's. It makes no object. */}}
{{- $onScylla := include "keywell.onScylla" . }}
{{- $replicas := int (include "keywell.replicas" .) }}
{{- if and (ne (int .Values.replicas) 1) (ne (int .Values.replicas) $replicas) }}
{{- fail "replicas and replicaCount are one setting, and they differ." }}
{{- end }}
{{- if and (not $onScylla) (or (gt $replicas 1) .Values.autoscaling.enabled) }}
{{- fail "The embedded store serves one replica: each more would hold keys of its own. Set settings.scylla-nodes, or keep replicas at 1 and autoscaling off." }}
{{- end }}
{{- if and $onScylla (not .Values.secrets.registration) }}
{{- fail "Replicas on ScyllaDB must share a registration: set secrets.registration." }}
{{- end }}
{{- if ne (hasKey .Values.secrets "tls-cert-file") (hasKey .Values.secrets "tls-key-file") }}
{{- fail "secrets.tls-cert-file and secrets.tls-key-file go together." }}
{{- end }}
{{- if and (.Values.move | default dict).enabled (not $onScylla) }}
{{- fail "move.enabled needs the keyspace to move to: set settings.scylla-nodes." }}
{{- end }}

{{- $embedded := lookup "apps/v1" "StatefulSet" .Release.Namespace (include "keywell.name" .) }}
{{- $clustered := lookup "apps/v1" "Deployment" .Release.Namespace (include "keywell.name" .) }}
{{- if and $embedded $onScylla (not $clustered) }}
{{- if not (include "keywell.moves" .) }}
{{- fail "This release has an embedded store, whose keys ScyllaDB would lack. Set move.enabled, also if you have moved it by hand: see docs/moving.md." }}
{{- else if $embedded.spec.replicas }}
{{- fail "The embedded store must be stopped for the move. First upgrade with the old values and replicas: 0." }}
{{- end }}
{{- end }}
{{- if and $clustered (not $onScylla) }}
{{- fail "This release has its keys in ScyllaDB, and these values lack settings.scylla-nodes. Give the upgrade all of the release's values." }}
{{- end }}
{{- with or $clustered $embedded }}
{{- range (first .spec.template.spec.containers).env }}
{{- if and (eq .name "KEYWELL_SERVER_NAME") (ne .value "localhost") (eq (index $.Values.settings "server-name") "localhost") }}
{{- fail (printf "This release serves %s, and these values lack settings.server-name. Give the upgrade all of the release's values." .value) }}
{{- end }}
{{- if and (eq .name "KEYWELL_SCYLLA_KEYSPACE") (ne .value "keywell") (not (hasKey $.Values.settings "scylla-keyspace")) }}
{{- fail (printf "This release has its keys in the keyspace %s, and these values lack settings.scylla-keyspace. Give the upgrade all of the release's values." .value) }}
{{- end }}
{{- end }}
{{- else }}
{{- if and .Release.IsUpgrade (not .Values.persistence.existingClaim) }}
{{- range (lookup "apps/v1" "StatefulSet" .Release.Namespace "").items }}
{{- if and (eq (dig "labels" "app.kubernetes.io/instance" "" .metadata) $.Release.Name) (eq (first .spec.template.spec.containers).name "keywell") }}
{{- fail (printf "This release's embedded store is that of %s, and another name would start an empty one. Keep the name, or set persistence.existingClaim." .metadata.name) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
