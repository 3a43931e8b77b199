{{/*
How the pipelines can be checked before the release is applied, when some of what the pod needs may be absent
or about to change. A check that waited for those, or trusted them, would fail a sound release. As JSON:

  skipped   why there can be no check
  lenient   why an unset variable or a missing file must pass
  container, volumes, account   for hookspan.hookPod
*/}}
{{- define "hookspan.checkPlan" -}}
{{- $values := .Values }}
{{- $settings := $values.check | default dict }}
{{- $template := include "hookspan.pod" . | fromYaml }}
{{- $bridge := first $template.spec.containers }}
{{- $isOn := and (dig "enabled" true $settings) (dig "pipelines" true $settings) }}
{{- $sees := and $isOn (include "hookspan.seesCluster" .) }}
{{- /* With check.strict set either way, the check looks up no Secret, so it needs no right to. */}}
{{- $decides := kindIs "invalid" $settings.strict }}
{{- $skipped := ternary "" "the check is turned off" $isOn }}
{{- $doubts := list }}

{{- /* Each reference becomes optional, so that the pod starts without it. */}}
{{- $references := list }}
{{- range concat ($bridge.envFrom | default list) $bridge.env }}
  {{- with or .secretRef (.valueFrom).secretKeyRef }}{{ $references = append $references (list "Secret" .) }}{{ end }}
  {{- with or .configMapRef (.valueFrom).configMapKeyRef }}{{ $references = append $references (list "ConfigMap" .) }}{{ end }}
{{- end }}
{{- $volumes := list }}
{{- range $volume := $template.spec.volumes }}
  {{- if and (eq .name "pipelines") (not $values.existingConfigMap) }}
    {{- $_ := set .configMap "name" (printf "%s-check" (include "hookspan.fullname" $)) }}
  {{- else if or .persistentVolumeClaim (and .csi (not $settings.strict)) }}
    {{- /* A claim may be attached to the running pod's node, and a driver may need what is yet to be made. */}}
    {{- if ne .name "data" }}{{ $doubts = append $doubts (printf "the volume %s is not mounted for the check" .name) }}{{ end }}
    {{- $volume = dict "name" .name "emptyDir" dict }}
  {{- else }}
    {{- range (.projected).sources | default (list .) }}
      {{- with .secret }}{{ $references = append $references (list "Secret" .) }}{{ end }}
      {{- with .configMap }}{{ $references = append $references (list "ConfigMap" .) }}{{ end }}
    {{- end }}
  {{- end }}
  {{- $volumes = append $volumes $volume }}
{{- end }}
{{- $named := list }}
{{- range $references }}
  {{- $reference := set (last .) "optional" true }}
  {{- $named = append $named (list (first .) (or $reference.secretName $reference.name)) }}
{{- end }}
{{- range ternary (uniq $named) list (and $isOn $decides) }}
  {{- with include "hookspan.doubtAbout" (dict "root" $ "sees" $sees "kind" (first .) "name" (last .)) }}{{ $doubts = append $doubts . }}{{ end }}
{{- end }}
{{- $injects := regexMatch "inject|vault" (keys ($template.metadata.annotations | default dict) | join " ") }}
{{- if or $values.initContainers $values.extraContainers $injects }}
  {{- $doubts = append $doubts "another container, which the check does not run, may supply some" }}
{{- end }}

{{- /* Every flag that extraArgs may hold takes a value, so any other word is a path. */}}
{{- $paths := list "/etc/hookspan/pipelines" }}
{{- $previous := "" }}
{{- range $values.extraArgs }}
  {{- if not (or (hasPrefix "-" (toString .)) (regexMatch "^--[a-z-]+$" $previous)) }}{{ $paths = append $paths (toString .) }}{{ end }}
  {{- $previous = toString . }}
{{- end }}

{{- if and $isOn (not $settings.strict) }}
  {{- range $mount := ternary $values.extraVolumeMounts list (not (empty $doubts)) }}
    {{- range $paths }}
      {{- if or (hasPrefix . $mount.mountPath) (hasPrefix $mount.mountPath .) }}{{ $skipped = printf "some are on the volume %s, and %s" $mount.name (first $doubts) }}{{ end }}
    {{- end }}
  {{- end }}
  {{- with $values.existingConfigMap }}
    {{- $skipped = include "hookspan.doubtAbout" (dict "root" $ "sees" $sees "kind" "ConfigMap" "name" .) | default $skipped }}
  {{- end }}
{{- end }}
{{- if and $sees (not $settings.strict) }}
  {{- range $values.imagePullSecrets }}
    {{- if and $decides .name (not (lookup "v1" "Secret" $.Release.Namespace (toString .name))) }}{{ $skipped = printf "the Secret %s, for pulling the image, does not exist yet" .name }}{{ end }}
  {{- end }}
  {{- /* Helm would wait in vain, and never show the notes that say what to set. */}}
  {{- if include "hookspan.unpublished" . }}
    {{- $ready := 0 }}
    {{- range include "hookspan.liveWorkloads" . | fromJsonArray }}{{ $ready = add $ready (.status.readyReplicas | default 0) }}{{ end }}
    {{- if not $ready }}{{ $skipped = "the image is the default one" }}{{ end }}
  {{- end }}
{{- end }}

{{- $account := include "hookspan.serviceAccount" . }}
{{- if and $account (or $sees ($values.serviceAccount).create) }}
  {{- if not (lookup "v1" "ServiceAccount" .Release.Namespace $account) }}{{ $account = "" }}{{ end }}
{{- end }}

{{- $lenient := ternary (first $doubts) (ternary "" "check.strict is false" (eq (toString $settings.strict) "true")) $decides }}
{{- $container := pick $bridge "env" "envFrom" "volumeMounts" }}
{{- $_ := set $container "args" (concat (list "check") (ternary list (list "--no-secrets") (empty $lenient)) $paths) }}
{{- toJson (dict "skipped" $skipped "lenient" $lenient "container" $container "volumes" $volumes "account" $account) }}
{{- end }}

{{/* Why a hook cannot rely on the object of this `kind` and `name`, if so. Also takes `root`, and whether Helm `sees` the cluster. */}}
{{- define "hookspan.doubtAbout" -}}
{{- if not .sees }}Helm cannot see the {{ .kind }} {{ .name }}
{{- else }}
  {{- $object := lookup "v1" .kind .root.Release.Namespace .name }}
  {{- if not $object }}the {{ .kind }} {{ .name }} does not exist yet
  {{- else if eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $object) .root.Release.Name }}the {{ .kind }} {{ .name }} changes with this release
  {{- end }}
{{- end }}
{{- end }}
