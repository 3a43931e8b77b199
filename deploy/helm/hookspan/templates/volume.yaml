{{- if and (include "hookspan.local" .) (not .Values.persistence.existingClaim) }}
{{- /* Not a volumeClaimTemplate, whose size an upgrade cannot change. */}}
{{- $own := dict "helm.sh/resource-policy" "keep" "hookspan/backends" (include "hookspan.backends" .) }}
{{- $annotations := include "hookspan.texts" (list $own .Values.persistence.annotations) | fromYaml }}
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "hookspan.metadata" (dict "root" . "labels" .Values.persistence.labels "annotations" $annotations) }}
spec:
  accessModes: [{{ .Values.persistence.accessMode }}]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote .Values.persistence.size }}
{{- end }}
