//! Black-box tests of the `ebbcache` binary over sockets.
