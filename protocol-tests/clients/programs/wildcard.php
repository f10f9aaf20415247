<?php

// Usage: wildcard.php HOST PORT text|binary. Deletes by wildcard, and prints the keys that are left.

declare(strict_types=1);

[, $host, $port, $protocol] = $argv;
$cache = new Memcached();
$cache->setOption(Memcached::OPT_BINARY_PROTOCOL, $protocol === 'binary');
$cache->addServer($host, (int) $port);

$keys = ['user:1:name', 'user:1:mail', 'user:12:name'];
if (!$cache->setMulti(array_fill_keys($keys, 'old')) || !$cache->delete('user:1:*')) {
    throw new RuntimeException($cache->getResultMessage());
}
$cache->set('user:1:new', 'new');
echo implode(' ', array_keys($cache->getMulti([...$keys, 'user:1:new'])));
