"""meta-memcache, which speaks only the meta protocol."""

import pytest
from meta_memcache import (
    CacheApi,
    CacheClient,
    Key,
    LeasePolicy,
    RecachePolicy,
    ServerAddress,
    SetMode,
    StalePolicy,
    connection_pool_factory_builder,
)

from servers import PATIENCE_SECONDS, Server


@pytest.fixture
def client(server: Server) -> CacheApi:
    pools = connection_pool_factory_builder(
        connection_timeout=PATIENCE_SECONDS, recv_timeout=PATIENCE_SECONDS
    )
    return CacheClient.cache_client_from_servers([ServerAddress(*server.address)], pools)


def test_values_come_back(client: CacheApi) -> None:
    # The last two keys travel in base64.
    values = {Key("plain"): b"x" * 500_000, Key("with space"): {"a": 1}, Key("clé"): 17}
    for key, value in values.items():
        assert client.set(key, value, ttl=100)
    assert client.multi_get([*values, Key("absent")]) == {**values, Key("absent"): None}


def test_conditional_writes(client: CacheApi) -> None:
    assert client.set("key", "first", ttl=100, set_mode=SetMode.ADD)
    assert not client.set("key", "refused", ttl=100, set_mode=SetMode.ADD)
    _, token = client.get_cas("key")
    assert client.set("key", "second", ttl=100, cas_token=token)
    assert not client.set("key", "refused", ttl=100, cas_token=token)
    assert not client.delete("key", cas_token=token)
    assert client.touch("key", ttl=200)
    assert client.get("key") == "second"
    client.delete("key", no_reply=True)
    assert client.get("key") is None


def test_counters(client: CacheApi) -> None:
    assert client.delta_and_get("count", 1) is None
    assert client.delta_initialize_and_get("count", 1, initial_value=10, initial_ttl=100) == 10
    assert client.delta_and_get("count", 5) == 15
    assert client.delta_and_get("count", -100) == 0


def test_the_loser_of_a_lease_waits_for_the_winner(client: CacheApi) -> None:
    def winner_stores(_seconds: float) -> None:
        assert client.set("key", "computed", ttl=100, cas_token=token)

    value, token = client.get_or_lease_cas("key", LeasePolicy(ttl=100))
    assert value is None
    assert client.get_or_lease("key", LeasePolicy(), lease_wait_fn=winner_stores) == "computed"


def test_one_reader_recaches_early(client: CacheApi) -> None:
    client.set("key", "old", ttl=100)
    reads = [client.get("key", recache_policy=RecachePolicy(ttl=1_000)) for _ in range(3)]
    assert reads == [None, "old", "old"]


def test_a_stale_value_is_served_while_one_reader_refreshes_it(client: CacheApi) -> None:
    client.set("key", "old", ttl=100)
    assert client.delete("key", stale_policy=StalePolicy(mark_stale_on_deletion_ttl=100))
    assert [client.get("key") for _ in range(3)] == [None, "old", "old"]
    client.set("key", "new", ttl=100)
    assert client.get("key") == "new"
