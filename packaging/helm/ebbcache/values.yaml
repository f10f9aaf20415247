# Nodes know nothing of one another. Clients hash keys over their DNS names.
replicaCount: 3

image:
  # No image is published. Build one with `scripts/package image` and push it to your registry.
  repository: ebbcache
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Names the StatefulSet and the service, such as `memcached` to keep an existing DNS name.
fullnameOverride: ""

# -m. The container's memory request and limit follow from it and the next three.
memoryMiB: 256
# -I, at most half of memoryMiB.
maxItemMiB: 1
# -c
maxConnections: 1024
# -t
threads: 4

cpu:
  request: 100m
  # None by default, since throttling shows as latency.
  limit: ""

# More flags, one word each, such as ["--keep", "^session:"]. Not those that the chart sets.
extraArgs: []

# The servers that this release replaces, such as ["memcached.shop.svc:11211"]. The nodes fetch
# missing items from them. Name a headless service or each pod, never a service that balances.
warmFrom: []
# When the nodes let go of them for good, such as "2027-01-31" or "2027-01-31T18:00:00Z".
warmUntil: ""

service:
  port: 11211
  # Keeps a restarting node in DNS, so that clients do not move its keys to the others.
  publishNotReadyAddresses: false
  annotations: {}

# The probes, /metrics and the status page, with no TLS and no login.
http:
  # "::" where pods have IPv6 addresses.
  address: 0.0.0.0
  port: 9150

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# A volume for each node.
persistence:
  enabled: false
  # Saves the items when a pod stops, and loads them when it starts.
  warmRestart: true
  # Must hold the restart file and the flash file. Kubernetes refuses to change it in an upgrade.
  sizeGiB: 1
  # Empty for the cluster's default.
  storageClass: ""
  # The least that the volume writes and reads. The grace period and the start-up probe follow.
  mibPerSecond: 25

# Keeps evicted values in a file: on the volume if there is one, or else in an emptyDir.
flash:
  enabled: false
  sizeMiB: 1024

# A change to the secret of tls or auth counts after a SIGHUP or a restart of the pods.
tls:
  enabled: false
  # A secret with tls.crt and tls.key.
  existingSecret: ""
  # Admits only clients with a certificate from the secret's ca.crt.
  verifyClients: false

auth:
  enabled: false
  # A secret whose key holds one `user:password` on each line.
  existingSecret: ""
  key: passwords
  # `text` for -Y, which serves the text and meta protocols, or `sasl` for -S and the binary one.
  mode: text

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

networkPolicy:
  enabled: false
  # Who may reach the cache, and who the HTTP port, as a NetworkPolicy's `from`. The default is the
  # release's namespace, and an empty list admits no one.
  clients:
    - podSelector: {}
  monitors:
    - podSelector: {}

# null leaves a number to the platform, as OpenShift requires.
podSecurityContext:
  runAsUser: 11211
  runAsGroup: 11211
  fsGroup: 11211

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# By default, the pods prefer different machines.
affinity: {}
topologySpreadConstraints: []
