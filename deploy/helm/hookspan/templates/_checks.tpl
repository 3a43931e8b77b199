{{/* Refuses values that would lose or repeat events, or that say two things at once. */}}
{{- define "hookspan.checks" -}}
{{- $values := .Values }}
{{- $state := include "hookspan.stateType" . }}

{{- include "hookspan.checkAddress" (dict "name" "bus" "type" $values.bus.type "values" $values.bus) }}
{{- if not (and (eq $state "nats") (eq $values.bus.type "nats") (not $values.state.url) (not $values.state.urlFrom)) }}
  {{- include "hookspan.checkAddress" (dict "name" "state" "type" $state "values" $values.state) }}
{{- end }}
{{- if and $values.bus.credentials (ne $values.bus.type "nats") (ne $state "nats") }}
  {{- fail "bus.credentials is a NATS credentials file, and neither the bus nor the state is on NATS" }}
{{- end }}
{{- if and $values.bus.domain (ne $values.bus.type "nats") (ne $state "nats") }}
  {{- fail "bus.domain is a JetStream domain, and neither the bus nor the state is on NATS" }}
{{- end }}

{{- with include "hookspan.local" . }}
  {{- if or (gt (int $values.replicaCount) 1) $values.autoscaling.enabled }}
    {{- $setting := ternary "autoscaling.enabled" "replicaCount above 1" $values.autoscaling.enabled }}
    {{- fail (printf "%s cannot be used with %s, which replicas cannot share: events would be repeated, out of order, or left behind with a pod. Use bus.type=nats, or bus.type=amqp with state.type=postgres" $setting .) }}
  {{- end }}
  {{- if eq (toString $values.persistence.enabled) "false" }}
    {{- fail (printf "persistence cannot be disabled with %s: accepted events, dead letters and logins would be lost with the pod. Use bus.type=nats to run without a volume" .) }}
  {{- end }}
  {{- if eq $values.persistence.accessMode "ReadWriteMany" }}
    {{- fail "persistence.accessMode cannot be ReadWriteMany: SQLite's locks do not hold on a network file system, so events could be lost. Use ReadWriteOnce" }}
  {{- end }}
{{- else }}
  {{- if $values.persistence.existingClaim }}
    {{- fail "persistence.existingClaim is not read with a broker and shared state, so events on it would be left behind. Move them with `hookspan migrate`, then unset it" }}
  {{- end }}
{{- end }}

{{- if $values.autoscaling.enabled }}
  {{- if gt (int $values.autoscaling.minReplicas) (int $values.autoscaling.maxReplicas) }}
    {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
  {{- end }}
  {{- if not (or ($values.resources.requests).cpu ($values.resources.limits).cpu) }}
    {{- fail "autoscaling needs resources.requests.cpu, which its target is a percentage of" }}
  {{- end }}
{{- end }}
{{- if and (not $values.bus.namespace) (gt (len .Release.Name) 48) }}
  {{- fail "set bus.namespace: it defaults to the release's name, which has more than its 48 characters" }}
{{- end }}
{{- if and $values.pipelines $values.existingConfigMap }}
  {{- fail "set pipelines or existingConfigMap, not both: only one of them would run" }}
{{- end }}
{{- if and $values.serviceAccountName (ne $values.serviceAccountName (include "hookspan.serviceAccount" .)) }}
  {{- fail "serviceAccountName and serviceAccount.name differ: set one of them" }}
{{- end }}
{{- range $key, $value := pick $values.service "loadBalancerSourceRanges" "loadBalancerClass" "loadBalancerIP" }}
  {{- if and $value (ne $values.service.type "LoadBalancer") }}
    {{- fail (printf "service.%s has no effect unless service.type is LoadBalancer" $key) }}
  {{- end }}
{{- end }}
{{- range $key, $value := pick $values.service "nodePort" "externalTrafficPolicy" }}
  {{- if and $value (eq $values.service.type "ClusterIP") }}
    {{- fail (printf "service.%s has no effect unless service.type is NodePort or LoadBalancer" $key) }}
  {{- end }}
{{- end }}
{{- if eq (int $values.listen.hooksPort) (int $values.listen.adminPort) }}
  {{- fail "listen.hooksPort and listen.adminPort must differ" }}
{{- end }}

{{/* The checks above see only the values, so these settings must not arrive by another way. */}}
{{- $instead := dict
  "bus" "set bus.type and bus.url" "state" "set state.type and state.url" "namespace" "set bus.namespace" "bus-domain" "set bus.domain"
  "data-dir" "the data would not be on the volume, and would be lost with the pod"
  "dry-run" "webhooks would get 200 and never be delivered"
  "listen" "set listen.hooksPort" "admin-listen" "set listen.adminPort"
  "drain-delay" "set drain.delaySeconds" "drain-timeout" "set drain.timeoutSeconds"
  "log-format" "set log.format" "log-level" "set log.level" }}
{{- range $values.extraArgs }}
  {{- $flag := regexFind "^--[a-z-]+" (toString .) }}
  {{- with get $instead (trimPrefix "--" $flag) }}
    {{- fail (printf "extraArgs cannot hold %s: %s" $flag .) }}
  {{- end }}
{{- end }}
{{- range $variable := $values.env }}
  {{- if hasPrefix "HOOKSPAN_" .name }}
    {{- with get $instead (trimPrefix "HOOKSPAN_" .name | lower | replace "_" "-") }}
      {{- fail (printf "env cannot hold %s: %s" $variable.name .) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a dict of `name` (bus or state), its `type` and its `values`. */}}
{{- define "hookspan.checkAddress" -}}
{{- $schemes := get (dict "nats" "nats|tls" "amqp" "amqp|amqps" "postgres" "postgres|postgresql") .type }}
{{- $url := .values.url }}
{{- if not $schemes }}
  {{- if or $url .values.urlFrom }}
    {{- fail (printf "%s has a URL, but its type is %s, so the server would not be used. Set %s.type" .name .type .name) }}
  {{- end }}
{{- else if eq (empty $url) (empty .values.urlFrom) }}
  {{- fail (printf "%s.type is %s, which needs either %s.url or %s.urlFrom" .name .type .name .name) }}
{{- else if and $url (not (regexMatch (printf "^(%s)://" $schemes) $url)) }}
  {{- fail (printf "%s.type is %s, so %s.url must begin with %s://" .name .type .name (replace "|" ":// or " $schemes)) }}
{{- end }}
{{- if ne (empty .values.cert) (empty .values.certKey) }}
  {{- fail (printf "%s.cert and %s.certKey go together" .name .name) }}
{{- end }}
{{- end }}
