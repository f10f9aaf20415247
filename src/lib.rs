//! ebbcache: a drop-in replacement for memcached.
