{{- include "hookspan.checks" . }}
{{- include "hookspan.checkMove" . }}
{{- $local := include "hookspan.local" . }}
{{- $annotations := dict "hookspan/backends" (include "hookspan.backends" .) }}
{{- $replicas := toString (int .Values.replicaCount) }}
{{- if .Values.autoscaling.enabled }}
  {{- $replicas = include "hookspan.heldReplicas" . }}
  {{- if $replicas }}{{ $_ := set $annotations "hookspan/holds-replicas" "true" }}{{ end }}
{{- end }}
apiVersion: apps/v1
{{- /* Even with Recreate, a Deployment starts a new pod while an evicted one still drains. */}}
kind: {{ if $local }}StatefulSet{{ else }}Deployment{{ end }}
{{ include "hookspan.metadata" (dict "root" . "annotations" $annotations) }}
spec:
  {{- with $replicas }}
  replicas: {{ . }}
  {{- end }}
  {{- if $local }}
  serviceName: {{ include "hookspan.fullname" . }}-admin
  {{- /* With the default policy, a pod that never became ready would block the update that mends it. */}}
  podManagementPolicy: Parallel
  {{- else }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  {{- end }}
  selector:
    matchLabels: {{- include "hookspan.selector" . | nindent 6 }}
  template: {{- include "hookspan.pod" . | nindent 4 }}
