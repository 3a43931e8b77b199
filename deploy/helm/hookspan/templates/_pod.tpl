{{/* The pod template, which the StatefulSet and the Deployment share. */}}
{{- define "hookspan.pod" -}}
{{- $values := .Values }}
{{- $name := include "hookspan.fullname" . }}
{{- $access := dict }}
{{- range $flag, $source := dict
  "bus-ca" $values.bus.ca "bus-cert" $values.bus.cert "bus-cert-key" $values.bus.certKey "bus-credentials" $values.bus.credentials
  "state-ca" $values.state.ca "state-cert" $values.state.cert "state-cert-key" $values.state.certKey }}
  {{- if $source }}{{ $_ := set $access $flag $source }}{{ end }}
{{- end }}
{{- $address := ternary (printf "[%s]" $values.listen.address) $values.listen.address (contains ":" $values.listen.address) -}}
metadata:
  {{- /* No checksum of the pipelines here: an edit reloads, and must not restart the pod. */}}
  labels: {{- include "hookspan.texts" (list (include "hookspan.selector" . | fromYaml) $values.podLabels $values.commonLabels) | nindent 4 }}
  {{- with include "hookspan.texts" (list $values.podAnnotations $values.commonAnnotations) }}
  annotations: {{- nindent 4 . }}
  {{- end }}
spec:
  automountServiceAccountToken: {{ ($values.serviceAccount).automount | default false }}
  {{- /* A Service named hookspan would put HOOKSPAN_PORT and the like among the binary's own variables. */}}
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ add $values.drain.delaySeconds $values.drain.timeoutSeconds 10 }}
  securityContext: {{- toYaml $values.podSecurityContext | nindent 4 }}
  {{- with include "hookspan.serviceAccount" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- with include "hookspan.texts" (list $values.nodeSelector) }}
  nodeSelector: {{- nindent 4 . }}
  {{- end }}
  {{- range $key, $value := pick $values.AsMap "imagePullSecrets" "priorityClassName" "tolerations" "affinity" "topologySpreadConstraints" "initContainers" }}
  {{- if $value }}{{ dict $key $value | toYaml | nindent 2 }}{{ end }}
  {{- end }}
  {{- if not (or $values.topologySpreadConstraints (include "hookspan.local" .)) }}
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "hookspan.selector" . | nindent 10 }}
  {{- end }}
  containers:
    - name: hookspan
      image: {{ include "hookspan.image" . | quote }}
      imagePullPolicy: {{ $values.image.pullPolicy }}
      args:
        - run
        - /etc/hookspan/pipelines
        - --listen={{ $address }}:{{ int $values.listen.hooksPort }}
        - --admin-listen={{ $address }}:{{ int $values.listen.adminPort }}
        {{- /* Below the top of the volume, which belongs to root and holds lost+found. */}}
        - --data-dir=/var/lib/hookspan/data
        - --namespace={{ include "hookspan.busNamespace" . }}
        - --drain-delay={{ int $values.drain.delaySeconds }}s
        - --drain-timeout={{ int $values.drain.timeoutSeconds }}s
        - --log-format={{ $values.log.format }}
        - --log-level={{ $values.log.level }}
        {{- with $values.bus.replicas }}
        - --bus-replicas={{ int . }}
        {{- end }}
        {{- with $values.bus.maxSize }}
        - --bus-max-size={{ . }}
        {{- end }}
        {{- range $flag, $_ := $access }}
        - --{{ $flag }}=/etc/hookspan/access/{{ $flag }}
        {{- end }}
        {{- range $values.extraArgs }}
        - {{ include "hookspan.text" . | quote }}
        {{- end }}
      {{- if or $values.secrets.env $values.envFrom }}
      envFrom:
        {{- with $values.envFrom }}{{ toYaml . | nindent 8 }}{{ end }}
        {{- range $values.secrets.env }}
        - secretRef: {name: {{ quote . }}}
        {{- end }}
      {{- end }}
      env:
        {{- /* First, so that a URL can refer to them as $(NAME). */}}
        {{- range $values.env }}
        {{- $entry := deepCopy . }}
        {{- if hasKey . "value" }}{{ $_ := set $entry "value" (include "hookspan.text" .value) }}{{ end }}
        {{- list $entry | toYaml | nindent 8 }}
        {{- end }}
        {{- $state := ternary $values.bus $values.state (and (eq (include "hookspan.stateType" .) "nats") (not $values.state.url) (not $values.state.urlFrom)) }}
        {{- /* BUS and STATE are always set, so that no key of secrets.env can choose another. ADMIN_URL is for kubectl exec. */}}
        {{- range $variable, $value := dict
          "BUS" (or $values.bus.urlFrom $values.bus.url "embedded")
          "BUS_DOMAIN" $values.bus.domain
          "STATE" (or $state.urlFrom $state.url "sqlite")
          "STATE_KEY" $values.stateKey
          "ADMIN_TOKEN" $values.adminToken
          "ADMIN_URL" (printf "http://127.0.0.1:%d" (int $values.listen.adminPort))
          "PUBLIC_URL" (include "hookspan.publicUrl" .) }}
        {{- if $value }}
        - name: HOOKSPAN_{{ $variable }}
          {{- if kindIs "string" $value }}
          value: {{ quote $value }}
          {{- else }}
          valueFrom:
            secretKeyRef: {name: {{ quote $value.secret }}, key: {{ quote $value.key }}}
          {{- end }}
        {{- end }}
        {{- end }}
      ports:
        - {name: hooks, containerPort: {{ int $values.listen.hooksPort }}}
        - {name: admin, containerPort: {{ int $values.listen.adminPort }}}
      {{- /* /healthz asks no broker and no sink: a restart would mend neither. */}}
      startupProbe:
        httpGet: {path: /healthz, port: admin}
        periodSeconds: 2
        failureThreshold: 150
      livenessProbe:
        httpGet: {path: /healthz, port: admin}
        periodSeconds: 10
        timeoutSeconds: 5
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: /readyz, port: admin}
        periodSeconds: 2
        timeoutSeconds: 2
        failureThreshold: 3
      terminationMessagePolicy: FallbackToLogsOnError
      resources: {{- toYaml $values.resources | nindent 8 }}
      securityContext: {{- toYaml $values.securityContext | nindent 8 }}
      {{- /* Whole folders: Kubernetes never updates a file that is mounted by subPath. */}}
      volumeMounts:
        - {name: pipelines, mountPath: /etc/hookspan/pipelines, readOnly: true}
        - {name: data, mountPath: /var/lib/hookspan}
        - {name: tmp, mountPath: /tmp}
        {{- if $access }}
        - {name: access, mountPath: /etc/hookspan/access, readOnly: true}
        {{- end }}
        {{- range $index, $secret := $values.secrets.files }}
        - {name: secret-{{ $index }}, mountPath: /run/secrets/{{ $secret }}, readOnly: true}
        {{- end }}
        {{- with $values.extraVolumeMounts }}{{ toYaml . | nindent 8 }}{{ end }}
    {{- with $values.extraContainers }}{{ toYaml . | nindent 4 }}{{ end }}
  volumes:
    - name: pipelines
      configMap: {name: {{ $values.existingConfigMap | default (printf "%s-pipelines" $name) | quote }}}
    - name: data
      {{- if include "hookspan.local" . }}
      persistentVolumeClaim: {claimName: {{ include "hookspan.claim" . | quote }}}
      {{- else }}
      emptyDir: {}
      {{- end }}
    - name: tmp
      emptyDir: {}
    {{- if $access }}
    - name: access
      projected:
        sources:
          {{- range $flag, $source := $access }}
          - secret:
              name: {{ quote $source.secret }}
              items: [{key: {{ quote $source.key }}, path: {{ $flag }}}]
          {{- end }}
    {{- end }}
    {{- range $index, $secret := $values.secrets.files }}
    - name: secret-{{ $index }}
      secret: {secretName: {{ quote $secret }}}
    {{- end }}
    {{- with $values.extraVolumes }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
