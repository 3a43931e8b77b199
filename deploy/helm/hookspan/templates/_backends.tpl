{{/* Refuses to point a release at another bus or store while its events are still in the old one. */}}

{{/* Where the values keep the data, as one word: `amqp/sqlite/namespace:hookspan/volume:hookspan`. */}}
{{- define "hookspan.backends" -}}
{{ include "hookspan.backendsWord" (dict
  "bus" .Values.bus.type "state" (include "hookspan.stateType" .) "namespace" (include "hookspan.busNamespace" .)
  "domain" .Values.bus.domain "volume" (and (include "hookspan.local" .) (include "hookspan.claim" .))) }}
{{- end }}

{{- define "hookspan.backendsWord" -}}
{{ .bus }}/{{ .state }}
{{- if or (ne .bus "embedded") (ne .state "sqlite") }}/namespace:{{ .namespace }}{{ end }}
{{- with .domain }}/domain:{{ . }}{{ end }}
{{- with .volume }}/volume:{{ . }}{{ end }}
{{- end }}

{{- define "hookspan.checkMove" -}}
{{- $new := include "hookspan.backends" . }}
{{- $newPod := (include "hookspan.pod" . | fromYaml).spec }}
{{- $workloads := include "hookspan.liveWorkloads" . | fromJsonArray }}
{{- range $workload := $workloads }}
  {{- $pods := dict "root" $ "old" .spec.template.spec "new" $newPod }}
  {{- $old := dig "annotations" "hookspan/backends" "" .metadata }}
  {{- if not $old }}{{ $old = include "hookspan.backendsOfPod" $pods }}{{ end }}
  {{- $move := dict "root" $ "old" $old "new" $new "confirmation" $old "runs" (or .spec.replicas .status.replicas) }}
  {{- if ne $old $new }}
    {{- include "hookspan.refuseMove" $move }}
  {{- else }}
    {{- with include "hookspan.serverLeft" $pods }}
      {{- $_ := set $move "new" "another server, virtual host or database" }}
      {{- include "hookspan.refuseMove" (set $move "confirmation" (printf "%s/server:%s" $old .)) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* An uninstall keeps the claim. One of chart 0.1.0 does not say what it holds, so it only has to be used. */}}
{{- $name := include "hookspan.fullname" . }}
{{- if not $workloads }}
  {{- with (lookup "v1" "PersistentVolumeClaim" .Release.Namespace $name).metadata }}
    {{- $old := dig "annotations" "hookspan/backends" "" . }}
    {{- $isOurs := eq (dig "annotations" "meta.helm.sh/release-name" "" .) $.Release.Name }}
    {{- if and $isOurs (not $old) (not (hasSuffix (printf "/volume:%s" $name) $new)) }}{{ $old = printf "volume:%s" $name }}{{ end }}
    {{- if and $old (ne $old $new) }}
      {{- include "hookspan.refuseMove" (dict "root" $ "old" $old "new" $new "confirmation" $old) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a dict of `root`, `old`, `new`, the `confirmation` that movedFrom must be, and whether the old bridge `runs`. */}}
{{- define "hookspan.refuseMove" -}}
{{- $canMigrate := and (regexMatch "^(embedded/sqlite/|volume:)" .old) (ne .root.Values.bus.type "embedded") }}
{{- if ne (.root.Values.movedFrom | default "") .confirmation }}
  {{- $steps := ternary
    "With the old values and replicaCount=0, stop the bridge. Run `hookspan migrate` on its volume, with the Pod in docs/kubernetes.md."
    "Nothing moves them for you. With the old values, stop the senders, and wait until `hookspan backlog list` shows no backlog and no dead letter. Logins must be made again, and subscriptions start from now."
    $canMigrate }}
  {{- fail (printf "this release keeps its data in %s, and these values name %s. Accepted events, dead letters and logins would stay behind.\n%s\nThen, or if nothing there is needed, add --set movedFrom=%s" .old .new $steps .confirmation) }}
{{- else if and $canMigrate .runs }}
  {{- fail "movedFrom is set, but the bridge still runs on the embedded bus, so its events have not been migrated. Upgrade with the old values and replicaCount=0, wait until the pod is gone, and run `hookspan migrate`" }}
{{- end }}
{{- end }}

{{/* Reads the word from a pod of chart 0.1.0, which did not record it. Takes `root`, and the `old` and `new` pod specs. */}}
{{- define "hookspan.backendsOfPod" -}}
{{- $found := dict }}
{{- $urls := include "hookspan.changedUrls" . | fromJson }}
{{- $types := dict "embedded" "embedded" "sqlite" "sqlite" "nats" "nats" "tls" "nats" "amqp" "amqp" "amqps" "amqp" "postgres" "postgres" "postgresql" "postgres" }}
{{- range $part, $same := dict "bus" .root.Values.bus.type "state" (include "hookspan.stateType" .root) }}
  {{- $_ := set $found $part $same }}
  {{- with get $urls $part }}{{ $_ := set $found $part (get $types (regexFind "^[a-z]+" .old) | default "unknown") }}{{ end }}
{{- end }}
{{- range (first .old.containers).args }}
  {{- if hasPrefix "--namespace=" . }}{{ $_ := set $found "namespace" (trimPrefix "--namespace=" .) }}{{ end }}
{{- end }}
{{- range .old.volumes }}
  {{- if eq .name "data" }}{{ $_ := set $found "volume" (.persistentVolumeClaim).claimName }}{{ end }}
{{- end }}
{{- include "hookspan.backendsWord" $found }}
{{- end }}

{{/*
As JSON, the `old` and `new` URL of the `bus` and of the `state`, for each that the two pods give differently.
Only then is a Secret read. A URL whose Secret is absent is empty.
*/}}
{{- define "hookspan.changedUrls" -}}
{{- $changed := dict }}
{{- range $part := list "bus" "state" }}
  {{- $given := dict }}
  {{- range $age, $pod := pick $ "old" "new" }}
    {{- range $pod.containers }}
      {{- range ternary .env list (eq .name "hookspan") }}
        {{- if eq .name (printf "HOOKSPAN_%s" (upper $part)) }}{{ $_ := set $given $age . }}{{ end }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- if not (deepEqual $given.old $given.new) }}
    {{- $urls := dict }}
    {{- range $age, $variable := $given }}
      {{- $url := $variable.value | default "" }}
      {{- with ($variable.valueFrom).secretKeyRef }}
        {{- $url = dig "data" .key "" (lookup "v1" "Secret" $.root.Release.Namespace .name) | b64dec }}
      {{- end }}
      {{- $_ := set $urls $age (trim $url) }}
    {{- end }}
    {{- $_ := set $changed $part $urls }}
  {{- end }}
{{- end }}
{{- toJson $changed }}
{{- end }}

{{/* Not empty if a new URL shares no server with the old one. It is then a hash, since a URL may be a secret. */}}
{{- define "hookspan.serverLeft" -}}
{{- $left := list }}
{{- range include "hookspan.changedUrls" . | fromJson }}
  {{- if and .old .new }}
    {{- $old := include "hookspan.servers" (list .old $.root.Release.Namespace) | fromJsonArray }}
    {{- $shared := false }}
    {{- range include "hookspan.servers" (list .new $.root.Release.Namespace) | fromJsonArray }}{{ $shared = or $shared (has . $old) }}{{ end }}
    {{- if not $shared }}{{ $left = concat $left $old }}{{ end }}
  {{- end }}
{{- end }}
{{- with $left }}{{ join "," . | sha256sum | trunc 8 }}{{ end }}
{{- end }}

{{/*
Each HOST/PATH of a URL or a list of them, as JSON. The scheme, the login, the port and the long form of a Service's
name can all change while the server stays the same. Takes a list of the URL and the release's namespace.
*/}}
{{- define "hookspan.servers" -}}
{{- $bare := regexReplaceAll "[a-z]+://([^/]*@)?|\\?[^,]*|\\s" (first .) "" }}
{{- $path := regexReplaceAll "^/(%2[fF])?" (regexFind "/[^,]*" $bare) "" }}
{{- $servers := list }}
{{- range splitList "," $bare }}
  {{- $host := regexReplaceAll "(\\.svc(\\.[a-z.]*)?)?(:\\d+)?(/.*)?$" (lower .) "" | trimSuffix (printf ".%s" (last $)) }}
  {{- $servers = append $servers (printf "%s/%s" $host $path) }}
{{- end }}
{{- toJson $servers }}
{{- end }}
