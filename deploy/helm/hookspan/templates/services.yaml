apiVersion: v1
kind: Service
{{ include "hookspan.metadata" (dict "root" . "annotations" .Values.service.annotations) }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "hookspan.selector" . | nindent 4 }}
  ports:
    - {name: hooks, port: {{ int .Values.service.port }}, targetPort: hooks, appProtocol: http}
---
apiVersion: v1
kind: Service
{{ include "hookspan.metadata" (dict "root" . "suffix" "-admin" "labels" (dict "app.kubernetes.io/component" "admin")) }}
spec:
  clusterIP: None
  {{- /* A pod that is not ready is the one whose metrics are wanted. */}}
  publishNotReadyAddresses: true
  selector: {{- include "hookspan.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: {{ int .Values.listen.adminPort }}, targetPort: admin, appProtocol: http}
