{{- /* A rollback renders nothing, and Argo CD renders blind. For those, a Job compares with what this records. */}}
{{- $backends := include "hookspan.backends" . }}
apiVersion: v1
kind: ConfigMap
{{ include "hookspan.metadata" (dict "root" . "suffix" "-backends") }}
data:
  backends: {{ quote $backends }}
{{- if dig "enabled" true (.Values.check | default dict) }}
{{- $sees := include "hookspan.seesCluster" . }}
{{- $record := dict "name" (printf "%s-backends" (include "hookspan.fullname" .)) "key" "backends" "optional" true }}
{{- $container := dict
  "command" (list "sh" "-c" (.Files.Get "files/same-backends.sh"))
  "env" (list
    (dict "name" "LIVE" "valueFrom" (dict "configMapKeyRef" $record))
    (dict "name" "WANTED" "value" $backends)
    (dict "name" "MOVED_FROM" "value" (ternary (.Values.movedFrom | default "") "" (empty $sees)))) }}
{{- /* An account that the chart makes may not exist when the Job runs. */}}
{{- $account := ternary "" (include "hookspan.serviceAccount" .) (not (empty (.Values.serviceAccount).create)) }}
---
{{ include "hookspan.hookJob" (dict "root" . "role" "backends" "container" $container "account" $account
  "events" (ternary "pre-install,pre-upgrade,pre-rollback" "pre-rollback" (empty $sees))) }}
{{- end }}
