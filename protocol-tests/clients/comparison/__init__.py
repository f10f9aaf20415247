"""Sends the same random conversations to two servers and compares their replies.

`text`, `meta` and `binary` invent requests from the shared `vocabulary`; `older_releases` drops
those that an old reference answers differently; `player` holds a conversation with one server;
`replies` removes what may differ; `compare` finds a mismatch and cuts it down.

Two kinds of request are never invented: those whose answer from memcached depends on timing or on
packet boundaries, and those where memcached plainly loses data or its place in the stream. A
comment marks each place where a generator steers round one.
"""
