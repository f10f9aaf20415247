apiVersion: v1
kind: Service
metadata:
  {{- include "ebbcache.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  # Headless: one address for all nodes would send a key to a different one each time.
  clusterIP: None
  publishNotReadyAddresses: {{ .Values.service.publishNotReadyAddresses }}
  selector:
    {{- include "ebbcache.selector" . | nindent 4 }}
  ports:
    - {name: memcache, port: {{ int .Values.service.port }}, targetPort: memcache}
    - {name: http, port: {{ int .Values.http.port }}, targetPort: http}
