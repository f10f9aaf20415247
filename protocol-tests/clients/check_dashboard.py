"""The Grafana dashboard's queries, run by a real Prometheus that scrapes a pool."""

import json
import math
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import combinations, count
from pathlib import Path
from random import Random
from threading import Event
from typing import Any
from urllib.parse import urlencode

import pytest

from packages.build import PACKAGING
from prometheus import query, series, start_prometheus
from servers import HOST, Daemon, Server, fetch, free_port, wait_until

DASHBOARD = json.loads((PACKAGING / "grafana/ebbcache.json").read_text())
PANELS: dict[str, dict[str, Any]] = {
    panel["title"]: panel
    for top in DASHBOARD["panels"]
    for panel in [top, *top.get("panels", [])]
    if panel["type"] != "row"
}


def expand(expression: str, job: str = "ebbcache", instance: str = ".*") -> str:
    """Fills in the variables as Grafana does."""
    for name, value in ("$job", job), ("$instance", instance), ("$__rate_interval", "30s"):
        expression = expression.replace(name, value)
    return expression


def shown(prometheus: Daemon, title: str, instance: str = ".*") -> list[float]:
    return query(prometheus, expand(PANELS[title]["targets"][0]["expr"], instance=instance))


def load(plain: Server, with_features: Server, stop: Event) -> None:
    """On `plain`, one key has half of the reads and all of the hits."""
    plain.ask("set hot 0 0 1\r\nx\r\n")
    # Random hexadecimal digits shrink only to half, so they still overflow to flash.
    random = Random(1)
    for turn in count():
        plain.ask("".join(f"mg hot\r\nmg absent{turn}-{n}\r\n" for n in range(500)))
        values = (random.randbytes(1000).hex() for _ in range(200))
        sets = (f"ms {turn}-{n} 2000 q\r\n{value}\r\n" for n, value in enumerate(values))
        gets = (f"mg {turn // 2}-{n} v\r\nmg absent{turn}-{n}\r\n" for n in range(20))
        with_features.ask("".join([*sets, *gets]))
        # A pipeline is timed as one request, so these give the sample something to draw from.
        for node in [plain, with_features] * 8:
            node.ask("mn\r\n")
        if stop.wait(0.02):
            return


@pytest.fixture(scope="module")
def pool(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[tuple[Daemon, list[str]]]:
    """Prometheus and its targets: a plain node, one with every feature, and one that is down."""
    program, directory = pytestconfig.option.server, tmp_path_factory.mktemp("dashboard")
    ports, stop = [free_port() for _ in range(3)], Event()
    targets = [f"{HOST}:{port}" for port in ports]
    with ExitStack() as stack:
        source = stack.enter_context(Server(program))
        features = ["-m", "16", "--flash", f"{directory}/flash:64m", "--compress"]
        features += ["--warm-from", source.endpoint]
        plain = stack.enter_context(Server(program, "--http", targets[0]))
        other = stack.enter_context(Server(program, "--http", targets[1], *features))
        loading = stack.enter_context(ThreadPoolExecutor()).submit(load, plain, other, stop)
        stack.callback(stop.set)
        prometheus = stack.enter_context(start_prometheus(ports, Path(directory)))

        def has_two_lines(title: str) -> bool:
            return loading.done() or sum(map(math.isfinite, shown(prometheus, title))) == 2

        wait_until(lambda: has_two_lines("Disk latency"), "flash has been written and read")
        wait_until(lambda: has_two_lines("99% served within, by node"), "requests have been timed")
        assert not loading.done(), loading.result()
        scrapes = "min(count_over_time(up[1m]))"
        wait_until(lambda: query(prometheus, scrapes)[0] >= 4, "every target has a history")
        yield prometheus, targets


def test_every_query_gives_numbers_and_the_labels_of_its_legend(
    pool: tuple[Daemon, list[str]],
) -> None:
    prometheus, _ = pool
    for title, panel in PANELS.items():
        for target in panel["targets"]:
            found = series(prometheus, expand(target["expr"]))
            assert found, title
            assert all(math.isfinite(value) for _, value in found), (title, found)
            legend = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
            names = {tuple(labels[label] for label in legend) for labels, _ in found}
            assert len(names) == len(found), f"two lines of {title} have one name"
            for elsewhere in {"job": "other"}, {"instance": "other"}:
                assert series(prometheus, expand(target["expr"], **elsewhere)) == [], title


def test_the_figures_are_those_of_the_load(pool: tuple[Daemon, list[str]]) -> None:
    prometheus, (plain, *_) = pool
    assert shown(prometheus, "Nodes up") == [2]
    assert shown(prometheus, "Nodes down") == [1]
    assert shown(prometheus, "Hit ratio", plain) == [pytest.approx(0.5, abs=0.02)]
    hottest = expand(PANELS["Hottest key's share"]["targets"][0]["expr"], instance=plain)
    shares = {labels["measure"]: share for labels, share in series(prometheus, hottest)}
    assert shares["reads"] == pytest.approx(0.5, abs=0.05)
    assert 0 < shown(prometheus, "Time to serve a request")[0] < 1
    assert shown(prometheus, "Nodes that need their sources") == [1]


def test_the_variables_offer_the_pool_and_its_nodes(pool: tuple[Daemon, list[str]]) -> None:
    prometheus, targets = pool
    offered = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.findall(r"label_values\((.+), (\w+)\)", variable["query"])[0]
        path = f"/api/v1/label/{label}/values?" + urlencode({"match[]": expand(selector)})
        offered[variable["name"]] = sorted(json.loads(fetch(prometheus.port, path)[1])["data"])
    assert offered == {"job": ["ebbcache"], "instance": sorted(targets)}


def test_no_panels_overlap_or_share_an_id() -> None:
    def cells(panel: dict[str, Any]) -> set[tuple[int, int]]:
        x, y, width, height = (panel["gridPos"][name] for name in "xywh")
        return {(x + right, y + down) for right in range(width) for down in range(height)}

    top = DASHBOARD["panels"]
    for group in top, *(row.get("panels", []) for row in top):
        assert not any(cells(one) & cells(other) for one, other in combinations(group, 2))
    ids = [panel["id"] for row in top for panel in [row, *row.get("panels", [])]]
    assert len(set(ids)) == len(ids) == len(PANELS) + sum(row["type"] == "row" for row in top)
