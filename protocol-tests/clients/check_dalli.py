"""Ruby's Dalli, over the binary protocol."""

from pathlib import Path

from servers import PROGRAMS, Server, run


def test_every_operation(server: Server) -> None:
    assert run("ruby", PROGRAMS / "dalli_client.rb", server.endpoint).endswith("ok\n")


def test_a_wildcard_delete_flushes_a_prefix(program: Path) -> None:
    with Server(program, "--wildcard-delete") as server:
        assert (
            run("ruby", PROGRAMS / "dalli_wildcard.rb", server.endpoint)
            == "user:12:name user:1:new\n"
        )
