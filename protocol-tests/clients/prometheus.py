"""Starts a real Prometheus, and asks it queries."""

import json
from pathlib import Path
from urllib.parse import urlencode

from servers import HOST, Daemon, fetch, free_port, wait_until


def start_prometheus(target_ports: list[int], directory: Path) -> Daemon:
    """It scrapes the targets every second, as the job `ebbcache`."""
    targets = [f"{HOST}:{port}" for port in target_ports]
    job = {"job_name": "ebbcache", "static_configs": [{"targets": targets}]}
    configuration = directory / "prometheus.yml"
    configuration.write_text(
        json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]})
    )
    port = free_port()
    flags = [
        f"--config.file={configuration}",
        f"--storage.tsdb.path={directory / 'data'}",
        f"--web.listen-address={HOST}:{port}",
    ]
    prometheus = Daemon(["prometheus", *flags], port)
    try:
        wait_until(lambda: fetch(port, "/-/ready")[0] == 200, "Prometheus is ready")
    except BaseException:
        prometheus.kill()
        raise
    return prometheus


def series(prometheus: Daemon, expression: str) -> list[tuple[dict[str, str], float]]:
    """The labels and the value of each result."""
    status, body = fetch(prometheus.port, "/api/v1/query?" + urlencode({"query": expression}))
    assert status == 200, body
    results = json.loads(body)["data"]["result"]
    return [(result["metric"], float(result["value"][1])) for result in results]


def query(prometheus: Daemon, expression: str) -> list[float]:
    return [value for _, value in series(prometheus, expression)]
