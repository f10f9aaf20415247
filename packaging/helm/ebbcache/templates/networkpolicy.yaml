{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ebbcache.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ebbcache.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- if or .Values.networkPolicy.clients .Values.networkPolicy.monitors }}
  ingress:
    {{- /* A rule with an empty `from` would admit everyone. */}}
    {{- with .Values.networkPolicy.clients }}
    - ports: [{port: {{ int $.Values.service.port }}}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- with .Values.networkPolicy.monitors }}
    - ports: [{port: {{ int $.Values.http.port }}}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- end }}
{{- end }}
