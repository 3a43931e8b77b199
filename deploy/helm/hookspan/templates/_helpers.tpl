{{/*
An upgrade with --reuse-values has only the defaults of the chart that it comes from. So the templates
read any value that is newer than chart 0.1.0 as if it, and the map that it is in, could be absent.
*/}}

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

{{/* A scalar as text. Helm reads a file's numbers as floats, and would print 20261224 as 2.0261224e+07. */}}
{{- define "hookspan.text" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end }}
{{- end }}

{{/* Joins a list of maps into one of text, in YAML. An earlier map wins, and a null removes its key. */}}
{{- define "hookspan.texts" -}}
{{- $all := dict }}
{{- range reverse . }}
  {{- range $key, $value := . }}
    {{- if kindIs "invalid" $value }}{{ $_ := unset $all $key }}{{ else }}{{ $_ := set $all $key (include "hookspan.text" $value) }}{{ end }}
  {{- end }}
{{- end }}
{{- with $all }}{{ toYaml . }}{{ end }}
{{- end }}

{{/* An object's metadata. Takes a dict of `root`, and optionally `suffix`, `labels` and `annotations`. */}}
{{- define "hookspan.metadata" -}}
metadata:
  name: {{ include "hookspan.fullname" .root }}{{ .suffix | default "" }}
  namespace: {{ .root.Release.Namespace | quote }}
  labels: {{- include "hookspan.texts" (list (include "hookspan.labels" .root | fromYaml) .labels .root.Values.commonLabels) | nindent 4 }}
  {{- with include "hookspan.texts" (list .annotations .root.Values.commonAnnotations) }}
  annotations: {{- nindent 4 . }}
  {{- end }}
{{- end }}

{{- define "hookspan.image" -}}
{{- with .Values.image }}
{{- $tag := ternary "" (include "hookspan.text" .tag) (kindIs "invalid" .tag) }}
{{- .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ $tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* Not empty when the image is the default one, and nothing says that the nodes have it. */}}
{{- define "hookspan.unpublished" -}}
{{ if and (eq .Values.image.repository "hookspan") (ne .Values.image.pullPolicy "Never") }}true{{ end }}
{{- end }}

{{- define "hookspan.serviceAccount" -}}
{{- $account := .Values.serviceAccount | default dict }}
{{- or $account.name .Values.serviceAccountName (and $account.create (include "hookspan.fullname" .)) "" }}
{{- end }}

{{- define "hookspan.busNamespace" -}}
{{ .Values.bus.namespace | default (replace "." "-" .Release.Name) }}
{{- end }}

{{- define "hookspan.claim" -}}
{{ .Values.persistence.existingClaim | default (include "hookspan.fullname" .) }}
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
