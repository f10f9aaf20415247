"""Both of Django's memcached backends."""

import pytest
from django.core.cache import BaseCache, CacheHandler

from servers import Server


@pytest.fixture(params=["PyMemcacheCache", "PyLibMCCache"])
def cache(request: pytest.FixtureRequest, server: Server) -> BaseCache:
    backend = f"django.core.cache.backends.memcached.{request.param}"
    return CacheHandler({"default": {"BACKEND": backend, "LOCATION": server.endpoint}})["default"]


def test_the_cache_interface(cache: BaseCache) -> None:
    assert cache.get_or_set("user", {"name": "Zoë"}) == {"name": "Zoë"}
    assert not cache.add("user", "refused")
    assert cache.set_many({"a": 1, "b": 2}) == []
    assert cache.incr("a", 10) == 11
    assert cache.decr("b") == 1
    assert cache.get_many(["a", "b", "absent"]) == {"a": 11, "b": 1}
    with pytest.raises(ValueError, match="not found"):
        cache.incr("absent")
    assert cache.delete("a")
    assert not cache.delete("a")
    cache.clear()
    assert cache.get("user") is None


def test_timeouts(cache: BaseCache) -> None:
    # Django sends these as 0 and as a Unix time.
    timeouts = {"forever": None, "a-year": 365 * 86_400}
    for key, timeout in timeouts.items():
        cache.set(key, "value", timeout)
    assert set(cache.get_many(timeouts)) == set(timeouts)


# Django sends it as -1, which pylibmc refuses by itself.
@pytest.mark.parametrize("cache", ["PyMemcacheCache"], indirect=True)
def test_a_timeout_of_zero(cache: BaseCache) -> None:
    cache.set("at-once", "value", 0)
    assert cache.get("at-once") is None
    cache.set("forever", "value", None)
    assert cache.touch("forever", 0)
    assert cache.get("forever") is None
