{{/* What the cluster holds now. `helm template`, and so Argo CD, sees none of it. */}}

{{/* Not empty when Helm can see the cluster: a list has its envelope even when it has no items. */}}
{{- define "hookspan.seesCluster" -}}
{{ if lookup "apps/v1" "Deployment" .Release.Namespace "" }}true{{ end }}
{{- end }}

{{/* The release's workloads, as a JSON list. They are found by label, since an upgrade can rename them. */}}
{{- define "hookspan.liveWorkloads" -}}
{{- $found := list }}
{{- range $kind := list "StatefulSet" "Deployment" }}
  {{- range (lookup "apps/v1" $kind $.Release.Namespace "").items }}
    {{- $labels := .metadata.labels | default dict }}
    {{- $ofThisChart := regexMatch (printf "^%s-\\d+\\." $.Chart.Name) (get $labels "helm.sh/chart") }}
    {{- if and $ofThisChart (eq (get $labels "app.kubernetes.io/instance") $.Release.Name) }}{{ $found = append $found . }}{{ end }}
  {{- end }}
{{- end }}
{{- toJson $found }}
{{- end }}

{{/*
The `replicas` to render under an autoscaler, if any. A Deployment falls to 1 when the field is taken out of
its manifest, so a release that has set it goes on giving the live count. With server-side apply that ends once
the autoscaler owns the field: it then stays when it is taken out, and a count that went stale would conflict.
*/}}
{{- define "hookspan.heldReplicas" -}}
{{- $name := include "hookspan.fullname" . }}
{{- with lookup "apps/v1" "Deployment" .Release.Namespace $name }}
  {{- $scaler := lookup "autoscaling/v2" "HorizontalPodAutoscaler" $.Release.Namespace $name }}
  {{- $wasSet := or (not $scaler) (dig "annotations" "hookspan/holds-replicas" "" .metadata) }}
  {{- $applied := false }}
  {{- $takenOver := false }}
  {{- range .metadata.managedFields }}
    {{- $fields := dig "fieldsV1" "f:spec" dict . }}
    {{- if hasKey $fields "f:selector" }}{{ $applied = or $applied (eq .operation "Apply") }}
    {{- else if hasKey $fields "f:replicas" }}{{ $takenOver = true }}
    {{- end }}
  {{- end }}
  {{- /* An autoscaler leaves a Deployment at 0 alone. */}}
  {{- if eq (int .spec.replicas) 0 }}{{ int $.Values.autoscaling.minReplicas }}
  {{- else if and $wasSet (not (and $applied $takenOver)) }}{{ int .spec.replicas }}
  {{- end }}
{{- end }}
{{- end }}
