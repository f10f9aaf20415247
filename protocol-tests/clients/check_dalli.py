"""Ruby's Dalli, over the binary protocol."""

from servers import PROGRAMS, Server, run


def test_every_operation(server: Server) -> None:
    assert run("ruby", PROGRAMS / "dalli_client.rb", server.endpoint).endswith("ok\n")
