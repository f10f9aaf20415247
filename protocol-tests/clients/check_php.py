"""PHP through php-memcached. Each run of the session script is one page view."""

from pathlib import Path

import pytest

from servers import HOST, PROGRAMS, Server, run


@pytest.mark.parametrize("binary", [0, 1], ids=["text", "binary"])
def test_a_session_outlives_its_request(server: Server, binary: int) -> None:
    def view(session: str, action: str = "visit") -> str:
        return run(
            "php",
            "-dsession.save_handler=memcached",
            f"-dsession.save_path={server.endpoint}",
            f"-dmemcached.sess_binary_protocol={binary}",
            PROGRAMS / "session.php",
            session,
            action,
        )

    assert [view("first"), view("first"), view("second")] == ["1", "2", "1"]
    # An unchanged session is touched, not written.
    assert view("first", "read") == "2"
    assert server.stats()["touch_hits"] == "1"
    # Both sessions are there, and neither lock.
    assert server.stats()["curr_items"] == "2"
    assert view("first", "leave") == "2"
    assert view("first") == "1"


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_a_wildcard_delete_flushes_a_prefix(program: Path, protocol: str) -> None:
    with Server(program, "--wildcard-delete") as server:
        left = run("php", PROGRAMS / "wildcard.php", HOST, server.port, protocol)
        assert left == "user:12:name user:1:new"
