{{/* What follows the metadata in a ConfigMap of the pipeline files. */}}
{{- define "hookspan.pipelines" -}}
{{- $data := dict }}
{{- $binary := dict }}
{{- range $name, $text := .Values.pipelines | default (dict "starter" (.Files.Get "files/starter.yaml")) }}
  {{- /* Helm reads the dot of `--set-file pipelines.main.yaml=FILE` as nesting. */}}
  {{- if and (kindIs "map" $text) (has (keys $text | join ",") (list "yaml" "yml")) }}
    {{- $name = printf "%s.%s" $name (keys $text | first) }}
    {{- $text = values $text | first }}
  {{- end }}
  {{- if not (kindIs "string" $text) }}
    {{- fail (printf "pipelines.%s must be the text of a file, since Helm rewrites the YAML that it parses (the key y becomes true, and 1.50 becomes 1.5). Write `main.yaml: |` under pipelines with the file below it, or use --set-file pipelines.main=FILE" $name) }}
  {{- end }}
  {{- $file := ternary $name (printf "%s.yaml" $name) (regexMatch "\\.ya?ml$" $name) }}
  {{- if or (hasKey $data $file) (hasKey $binary $file) }}
    {{- fail (printf "pipelines names the file %s twice, and only one would run" $file) }}
  {{- end }}
  {{- /* `data` holds only UTF-8, and would damage a file in UTF-16 or a legacy code page. */}}
  {{- if eq $text (list $text | toJson | fromJsonArray | first) }}
    {{- $_ := set $data $file $text }}
  {{- else }}
    {{- $_ := set $binary $file (b64enc $text) }}
  {{- end }}
{{- end }}
{{- with $data }}
{{- /* Helm deletes "<no value>" from its output, in one pass. */}}
data: {{- toYaml . | replace "<no value>" "<no <no value>value>" | nindent 2 }}
{{- end }}
{{- with $binary }}
binaryData: {{- toYaml . | nindent 2 }}
{{- end }}
{{- /* Last, because Helm trims the end of a manifest, which would change the end of a file. */}}
immutable: false
{{- end }}
