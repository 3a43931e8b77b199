{{- define "hookspan.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* A StatefulSet's name may have 52 characters, and a Service's no dot. */}}
{{- define "hookspan.fullname" -}}
{{- $name := include "hookspan.name" . }}
{{- $joined := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- .Values.fullnameOverride | default $joined | replace "." "-" | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "hookspan.selector" -}}
app.kubernetes.io/name: {{ include "hookspan.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "hookspan.labels" -}}
{{ include "hookspan.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* An object's metadata. Takes a dict of `root`, and optionally `suffix`, `labels` and `annotations`. */}}
{{- define "hookspan.metadata" -}}
metadata:
  name: {{ include "hookspan.fullname" .root }}{{ .suffix | default "" }}
  namespace: {{ .root.Release.Namespace | quote }}
  labels: {{- merge (include "hookspan.labels" .root | fromYaml) (.labels | default dict) | toYaml | nindent 4 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{- define "hookspan.stateType" -}}
{{ .Values.state.type | default (ternary "nats" "sqlite" (eq .Values.bus.type "nats")) }}
{{- end }}

{{/* Not empty when the pod keeps events or state in files, and so needs a volume and must be alone. */}}
{{- define "hookspan.local" -}}
{{- if eq .Values.bus.type "embedded" }}the embedded bus
{{- else if eq (include "hookspan.stateType" .) "sqlite" }}SQLite state
{{- end }}
{{- end }}

{{- define "hookspan.workload" -}}
{{ if include "hookspan.local" . }}statefulset{{ else }}deployment{{ end }}/{{ include "hookspan.fullname" . }}
{{- end }}

{{- define "hookspan.publicUrl" -}}
{{- $ingress := .Values.ingress }}
{{- if .Values.publicUrl }}{{ .Values.publicUrl }}
{{- else if and $ingress.enabled $ingress.host }}http{{ if $ingress.tlsSecret }}s{{ end }}://{{ $ingress.host }}
{{- end }}
{{- end }}
