{{- $plan := include "hookspan.checkPlan" . | fromJson }}
{{- if not $plan.skipped }}
{{- $hook := dict "root" . "role" "check" "events" "pre-install,pre-upgrade" }}
{{- if not .Values.existingConfigMap }}
---
apiVersion: v1
kind: ConfigMap
{{ include "hookspan.hookMetadata" (merge (dict "annotations" (dict "helm.sh/hook-weight" "-1")) $hook) }}
{{- include "hookspan.pipelines" . }}
{{- end }}
---
{{ include "hookspan.hookJob" (merge $plan $hook) }}
{{- end }}
