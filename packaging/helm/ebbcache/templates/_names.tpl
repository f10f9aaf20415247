{{/* At most 52 characters, since a label of each pod adds a hash to it. */}}
{{- define "ebbcache.name" -}}
{{- $name := ternary .Release.Name (printf "%s-ebbcache" .Release.Name) (contains "ebbcache" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 52 | trimAll "-" -}}
{{- end -}}

{{- define "ebbcache.selector" -}}
app.kubernetes.io/name: ebbcache
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "ebbcache.labels" -}}
{{ include "ebbcache.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "ebbcache.metadata" -}}
name: {{ include "ebbcache.name" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "ebbcache.labels" . | nindent 2 }}
{{- end -}}
