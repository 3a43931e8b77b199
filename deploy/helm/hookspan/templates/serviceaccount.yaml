{{- with .Values.serviceAccount }}
{{- if .create }}
{{- $metadata := (include "hookspan.metadata" (dict "root" $ "labels" .labels "annotations" .annotations) | fromYaml).metadata }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- set $metadata "name" (include "hookspan.serviceAccount" $) | toYaml | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
{{- end }}
