"""Go's gomemcache."""

from servers import PROGRAMS, REPOSITORY, Server, run

# Debian keeps Go libraries in a GOPATH, not as modules.
GO = {
    "GO111MODULE": "off",
    "GOPATH": "/usr/share/gocode",
    "GOCACHE": str(REPOSITORY / "target/go-cache"),
}


def test_every_operation(server: Server) -> None:
    source = PROGRAMS / "gomemcache_client.go"
    assert run("go", "run", source, server.endpoint, environment=GO) == "ok\n"
