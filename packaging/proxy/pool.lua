-- A pool that keeps two copies of every item, for memcached's proxy. docs/pools.md explains it.
--
--   memcached -l 127.0.0.1 -p 22122 -o proxy_config=routelib:two-copies.lua,proxy_arg=pool.lua
--
-- luacheck: read globals settings pools routes route_twocopies

settings {
    -- In seconds. A node that takes longer counts as down, and its partner answers.
    backend_connect_timeout = 1,
    backend_read_timeout = 1,
    backend_retry_waittime = 1,
    -- The proxy's threads share one connection to each node, so they agree on whether it is up.
    -- Otherwise one thread could read from a node that another still leaves out of its writes.
    pool_options = { iothread = true },
}

-- The nodes at the same position in both lists hold the same keys, so put them on different
-- machines. Keys follow the position, not the address: add and remove nodes only at the end.
pools {
    primaries = { backends = { "127.0.0.1:11212", "127.0.0.1:11213" } },
    replicas = { backends = { "127.0.0.1:11214", "127.0.0.1:11215" } },
}

routes {
    default = route_twocopies { child_primary = "primaries", child_replica = "replicas" },
}
