# Spreads keys over three ebbcache nodes. Clients connect to `listen` and speak the classic text
# protocol; twemproxy passes on neither meta nor binary commands.
#
#   nutcracker --conf-file twemproxy.yml --stats-addr 127.0.0.1
ebbcache:
  listen: 127.0.0.1:22121
  # The usual fnv1a_64 sends keys that differ only in their last digits to the same node.
  hash: murmur
  # Consistent hashing: losing a node moves only that node's keys.
  distribution: ketama
  # After three failures in a row, a node's keys go to the others for 30 s. A node that was only
  # cut off comes back with its old values. Turn this off if errors are better than stale values.
  auto_eject_hosts: true
  server_failure_limit: 3
  server_retry_timeout: 30000
  timeout: 2000
  # address:port:weight name. Keys follow the name, so a node can change its address.
  servers:
    - 127.0.0.1:11212:1 cache-1
    - 127.0.0.1:11213:1 cache-2
    - 127.0.0.1:11214:1 cache-3
