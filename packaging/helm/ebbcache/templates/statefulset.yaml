{{- include "ebbcache.check" . -}}
{{- $v := .Values -}}
{{- $hasData := or $v.persistence.enabled $v.flash.enabled -}}
{{- $hasScratch := and $v.flash.enabled (not $v.persistence.enabled) -}}
{{- $saveSeconds := include "ebbcache.saveSeconds" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "ebbcache.metadata" . | nindent 2 }}
spec:
  serviceName: {{ include "ebbcache.name" . | quote }}
  replicas: {{ int $v.replicaCount }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "ebbcache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "ebbcache.labels" . | fromYaml) ($v.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with $v.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add 30 $saveSeconds }}
      securityContext:
        runAsNonRoot: true
        # Otherwise each start would open the private files on the volume to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
        {{- range $name, $number := $v.podSecurityContext }}
        {{ $name }}: {{ int64 $number }}
        {{- end }}
      containers:
        - name: ebbcache
          image: {{ printf "%s:%s" $v.image.repository ($v.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ $v.image.pullPolicy }}
          command: [ebbcache]
          args:
            {{- include "ebbcache.args" . | trim | nindent 12 }}
          {{- if and $v.auth.enabled (eq $v.auth.mode "sasl") }}
          env:
            - name: MEMCACHED_SASL_PWDB
              value: /etc/ebbcache/auth/{{ $v.auth.key }}
          {{- end }}
          ports:
            - name: memcache
              containerPort: {{ int $v.service.port }}
            - name: http
              containerPort: {{ int $v.http.port }}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            # A minute, and time for the six passes of a load into less memory than was saved.
            failureThreshold: {{ add 30 (mul 3 $saveSeconds) }}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            requests:
              memory: {{ include "ebbcache.limitMiB" . }}Mi
              {{- with $v.cpu.request }}
              cpu: {{ quote . }}
              {{- end }}
              {{- if $hasScratch }}
              ephemeral-storage: {{ int64 $v.flash.sizeMiB }}Mi
              {{- end }}
            limits:
              memory: {{ include "ebbcache.limitMiB" . }}Mi
              {{- with $v.cpu.limit }}
              cpu: {{ quote . }}
              {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          {{- if or $hasData $v.tls.enabled $v.auth.enabled }}
          volumeMounts:
            {{- if $hasData }}
            - {name: data, mountPath: /var/lib/ebbcache}
            {{- end }}
            {{- if $v.tls.enabled }}
            - {name: tls, mountPath: /etc/ebbcache/tls, readOnly: true}
            {{- end }}
            {{- if $v.auth.enabled }}
            - {name: auth, mountPath: /etc/ebbcache/auth, readOnly: true}
            {{- end }}
          {{- end }}
      {{- if or $hasScratch $v.tls.enabled $v.auth.enabled }}
      volumes:
        {{- if $hasScratch }}
        - name: data
          emptyDir: {}
        {{- end }}
        {{- range $name := list "tls" "auth" }}
        {{- if (get $v $name).enabled }}
        - name: {{ $name }}
          secret:
            secretName: {{ (get $v $name).existingSecret | quote }}
            defaultMode: 0440
        {{- end }}
        {{- end }}
      {{- end }}
      {{- if not $v.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "ebbcache.selector" . | nindent 20 }}
      {{- end }}
      {{- range $name := list "affinity" "imagePullSecrets" "nodeSelector" "priorityClassName" "tolerations" "topologySpreadConstraints" }}
      {{- with get $v $name }}
      {{- dict $name . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
  {{- if $v.persistence.enabled }}
  # Kubernetes refuses any change here, so it has no label with a version.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $v.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ int64 $v.persistence.sizeGiB }}Gi
  {{- end }}
