"""Java's spymemcached."""

import pytest

from servers import PROGRAMS, Server, run


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_every_operation(server: Server, protocol: str) -> None:
    java = ["java", "-cp", "/usr/share/java/spymemcached.jar"]
    assert run(*java, PROGRAMS / "SpyClient.java", server.endpoint, protocol.upper()) == "ok\n"
