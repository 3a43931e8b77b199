{{- if and (include "hookspan.local" .) (not .Values.persistence.existingClaim) }}
{{- /* Not a volumeClaimTemplate, whose size an upgrade cannot change. */}}
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "hookspan.metadata" (dict "root" . "annotations" (dict "helm.sh/resource-policy" "keep")) }}
spec:
  accessModes: [{{ .Values.persistence.accessMode }}]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote .Values.persistence.size }}
{{- end }}
