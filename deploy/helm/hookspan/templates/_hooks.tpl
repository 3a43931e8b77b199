{{/* What the hooks share: the two Jobs, and the pod of `helm test`. */}}

{{/* A hook's metadata. Takes a dict of `root`, `role`, `events`, and optionally `annotations`. */}}
{{- define "hookspan.hookMetadata" -}}
{{- $annotations := dict "helm.sh/hook" .events "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- include "hookspan.metadata" (dict "root" .root "suffix" (printf "-%s" .role) "annotations" (merge (.annotations | default dict) $annotations)) }}
{{- end }}

{{/* Under another name than the bridge's pods, so that no Service, budget or workload takes a hook's pod for one. */}}
{{- define "hookspan.hookSelector" -}}
app.kubernetes.io/name: {{ printf "%s-%s" (include "hookspan.name" .root | trunc 54) .role | quote }}
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
{{- end }}

{{/*
A pod that runs once, with the bridge's image, user and nodes. Takes a dict of `root`, `role`, the fields that
its `container` adds, and optionally `volumes` and `account`.
*/}}
{{- define "hookspan.hookPod" -}}
{{- $values := .root.Values }}
{{- $settings := $values.check | default dict }}
{{- $bridge := (include "hookspan.pod" .root | fromYaml).spec }}
{{- $container := pick (first $bridge.containers) "name" "image" "imagePullPolicy" "resources" "securityContext" "terminationMessagePolicy" }}
{{- with $settings.resources }}{{ $_ := set $container "resources" . }}{{ end }}
{{- $spec := pick $bridge "enableServiceLinks" "securityContext" "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- $_ := set $spec "containers" (list (merge $container .container)) }}
{{- /* Not the rules about other pods: with a replica on every node, they would leave it none. */}}
{{- with ($bridge.affinity).nodeAffinity }}{{ $_ := set $spec "affinity" (dict "nodeAffinity" .) }}{{ end }}
{{- with .volumes }}{{ $_ := set $spec "volumes" . }}{{ end }}
{{- with .account }}{{ $_ := set $spec "serviceAccountName" . }}{{ end -}}
metadata:
  {{- /* A mesh's sidecar would keep the pod from ending. */}}
  labels: {{- include "hookspan.texts" (list (include "hookspan.hookSelector" . | fromYaml) $settings.podLabels (dict "sidecar.istio.io/inject" "false") $values.podLabels $values.commonLabels) | nindent 4 }}
  annotations: {{- include "hookspan.texts" (list $settings.podAnnotations (dict "linkerd.io/inject" "disabled") $values.commonAnnotations) | nindent 4 }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- toYaml $spec | nindent 2 }}
{{- end }}

{{/* A Job around such a pod. It also takes `events`. */}}
{{- define "hookspan.hookJob" -}}
apiVersion: batch/v1
kind: Job
{{ include "hookspan.hookMetadata" (dict "root" .root "role" .role "events" .events "annotations" (dict "helm.sh/hook-output-log-policy" "hook-failed")) }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: {{ (.root.Values.check).timeoutSeconds | default 240 | int }}
  {{- /* One that failed stays for its log, and no uninstall removes a hook. */}}
  ttlSecondsAfterFinished: 86400
  template: {{- include "hookspan.hookPod" . | nindent 4 }}
{{- end }}
