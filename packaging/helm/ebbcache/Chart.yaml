apiVersion: v2
name: ebbcache
description: A drop-in replacement for memcached
type: application
# Both are Cargo.toml's version, which `scripts/interop chart` checks.
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.25.0-0"
keywords: [memcached, cache]
