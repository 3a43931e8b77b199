apiVersion: v1
kind: Service
{{ include "hookspan.metadata" (dict "root" . "labels" .Values.service.labels "annotations" .Values.service.annotations) }}
spec:
  type: {{ .Values.service.type }}
  {{- range $key, $value := pick .Values.service "externalTrafficPolicy" "loadBalancerClass" "loadBalancerIP" "loadBalancerSourceRanges" }}
  {{- if $value }}{{ dict $key $value | toYaml | nindent 2 }}{{ end }}
  {{- end }}
  selector: {{- include "hookspan.selector" . | nindent 4 }}
  ports:
    - {name: hooks, port: {{ int .Values.service.port }}, targetPort: hooks, appProtocol: http{{ with .Values.service.nodePort }}, nodePort: {{ int . }}{{ end }}}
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
