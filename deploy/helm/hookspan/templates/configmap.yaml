{{- if not .Values.existingConfigMap }}
apiVersion: v1
kind: ConfigMap
{{ include "hookspan.metadata" (dict "root" . "suffix" "-pipelines") }}
{{- include "hookspan.pipelines" . }}
{{- end }}
