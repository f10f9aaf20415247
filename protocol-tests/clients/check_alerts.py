"""The alert rules, with promtool and beside a real server's metrics."""

import re
from pathlib import Path

import trustme

from packages.build import PACKAGING
from servers import HOST, Server, fetch, free_port, run, wait_until

RULES = PACKAGING / "prometheus/alerts.yml"
CASES = PACKAGING / "prometheus/alerts.test.yml"


def test_each_alert_fires_when_it_should() -> None:
    run("promtool", "check", "rules", RULES)
    run("promtool", "test", "rules", CASES)
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r"Ebbcache\w+", CASES.read_text()))


def test_the_server_has_every_metric_that_a_rule_reads(program: Path, tmp_path: Path) -> None:
    own = tmp_path / "own.pem"
    trustme.CA().issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(own)
    http_port = free_port()
    # Some metrics exist only with TLS or flash, and some only once there have been reads.
    flags = ["--http", f"{HOST}:{http_port}", "-Z", "-o", f"ssl_chain_cert={own}"]
    with Server(program, *flags, "--flash", f"{tmp_path}/flash:8m"):
        # The ports are open before the flash file is, and until then there are no metrics.
        wait_until(lambda: fetch(http_port, "/readyz")[0] == 200, "the server is ready")
        with_tls = fetch(http_port, "/metrics")[1]
    with Server(program, *flags[:2]) as server:
        server.ask("".join(f"ms key{n} 1 q\r\nx\r\nmg absent{n} q\r\n" for n in range(8000)))
        after_reads = fetch(http_port, "/metrics")[1]
    read = set(re.findall(r"\b(?:ebbcache|memcached)_\w+", RULES.read_text()))
    assert len(read) > 10
    assert read <= set(re.findall(r"(?m)^\w+", with_tls + after_reads))
