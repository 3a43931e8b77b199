{{- $name := include "hookspan.fullname" . }}
{{- $hook := dict "root" . "role" "test" "events" "test" }}
{{- $container := dict
  "command" (list "bash" "-c" (.Files.Get "files/test.sh") "test")
  "args" (list
    (printf "%s.%s.svc:%d" $name .Release.Namespace (int .Values.service.port))
    (printf "%s-admin.%s.svc:%d" $name .Release.Namespace (int .Values.listen.adminPort))
    (dig "timeoutSeconds" 60 (.Values.test | default dict) | int | toString)) }}
{{- $pod := include "hookspan.hookPod" (dict "root" . "role" "test" "container" $container "account" (include "hookspan.serviceAccount" .)) | fromYaml }}
{{- /* It stays when it has passed, since `helm test --logs` reads it afterwards. */}}
{{- $own := include "hookspan.hookMetadata" (merge (dict "annotations" (dict "helm.sh/hook-delete-policy" "before-hook-creation")) $hook) | fromYaml }}
apiVersion: v1
kind: Pod
{{ merge $pod $own | toYaml }}
{{- if .Values.networkPolicy.enabled }}
---
{{- /* Lets the pod in for as long as the test runs. It has the pod's name, because `helm test --logs` takes every hook for a pod. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "hookspan.hookMetadata" (merge (dict "annotations" (dict "helm.sh/hook-weight" "-1")) $hook) }}
spec:
  podSelector:
    matchLabels: {{- include "hookspan.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: hooks}, {port: admin}]
      from:
        - podSelector:
            matchLabels: {{- include "hookspan.hookSelector" $hook | nindent 14 }}
{{- end }}
