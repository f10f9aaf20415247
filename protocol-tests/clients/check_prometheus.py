"""/metrics, as promtool and a real Prometheus read it."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from prometheus import query, start_prometheus
from servers import HOST, Server, fetch, free_port, run, wait_until


@pytest.fixture
def http_port(program: Path) -> Iterator[int]:
    """Of a server that has seen two sets, three hits and a miss."""
    port = free_port()
    with Server(program, "--http", f"{HOST}:{port}") as server:
        replies = server.ask("set a 0 0 1\r\nx\r\nset b 0 0 1\r\ny\r\nget a b a absent\r\n")
        assert replies.count("VALUE") == 3
        yield port


def test_promtool_finds_no_fault(http_port: int) -> None:
    status, metrics = fetch(http_port, "/metrics")
    assert status == 200
    assert "memcached_up" in metrics
    run("promtool", "check", "metrics", stdin=metrics)


def test_promtool_finds_no_fault_once_there_are_predictions(program: Path) -> None:
    port = free_port()
    with Server(program, "--http", f"{HOST}:{port}") as server:
        server.ask("".join(f"ms key{n} {n % 900} q\r\n{'x' * (n % 900)}\r\n" for n in range(5000)))
        server.ask("".join(f"mg absent{n} q\r\n" for n in range(8000)))
        assert server.stats("sizing")["status"] == "ok"
        metrics = fetch(port, "/metrics")[1]
    assert 'ebbcache_sizing_hit_ratio{percent="200"}' in metrics
    assert 'ebbcache_sizing_miss_share_ratio{cause="never_stored"} 1\n' in metrics
    run("promtool", "check", "metrics", stdin=metrics)


def test_the_queries_of_existing_dashboards_work(http_port: int, tmp_path: Path) -> None:
    expected = {
        "memcached_up": [1],
        "memcached_current_items": [2],
        'memcached_commands_total{command="set",status="hit"}': [2],
        'memcached_commands_total{command="get",status="hit"}': [3],
        'memcached_commands_total{command="get",status="miss"}': [1],
    }
    with start_prometheus([http_port], tmp_path) as prometheus:
        wait_until(lambda: query(prometheus, "up") == [1], "a scrape succeeds")
        assert {expression: query(prometheus, expression) for expression in expected} == expected
