"""libmemcached's conformance suite."""

import pytest

from servers import HOST, PATIENCE_SECONDS, Server, run


@pytest.mark.parametrize("flag", ["-a", "-b"], ids=["text", "binary"])
def test_all_27_pass(server: Server, flag: str) -> None:
    report = run("memccapable", "-h", HOST, "-p", server.port, "-t", PATIENCE_SECONDS, flag)
    assert report.count("[pass]") == 27, report
