"""The image, built on a new Debian and run from its own files, with no network but loopback."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from packages.build import VERSION, package
from servers import run

Container = Callable[..., str]


@pytest.fixture
def container(program: Path, tmp_path: Path) -> Iterator[Container]:
    """Runs what `docker run IMAGE WORDS...` would."""
    buildah = ["buildah", f"--root={tmp_path}/store", f"--runroot={tmp_path}/run"]
    buildah += ["--storage-driver=vfs"]
    name = run(*buildah, "from", f"docker-archive:{package('image', program)}").strip()
    described = json.loads(run(*buildah, "inspect", name))
    config = described["Docker"]["config"]
    assert described["FromImage"].endswith(f"/ebbcache:{VERSION}")
    assert (config["Cmd"], list(config["ExposedPorts"])) == (["memcached"], ["11211/tcp"])

    def start(*words: str) -> str:
        alone = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        alone += ["sh", "-ec", 'ip link set lo up; exec "$@"', "-"]
        command = [*config["Entrypoint"], *(words or config["Cmd"])]
        return run(*alone, *buildah, "run", "--isolation=chroot", name, "--", *command)

    yield start
    run(*buildah, "rm", name)


def test_it_behaves_like_the_official_image(container: Container) -> None:
    assert (
        container("sh", "-c", "id")
        == "uid=11211(memcache) gid=11211(memcache) groups=11211(memcache)\n"
    )
    assert container("-V").startswith("memcached 1.6.")
    assert container("ebbcache", "-V") == f"ebbcache {VERSION}\n"
    assert container("ebbctl", "-V") == f"ebbctl {VERSION}\n"

    # A second loopback address shows that it listens beyond 127.0.0.1.
    conversation = r"""
        /entrypoint.sh -m 128 -u memcache &
        until exec 3<>/dev/tcp/127.0.0.2/11211; do sleep 0.1; done
        printf 'ms a 1\r\nx\r\nmg a v\r\nstats settings\r\nquit\r\n' >&3
        cat <&3
        kill $!
        wait $!
    """
    replies = container("bash", "-c", conversation)
    assert replies.startswith("HD\r\nVA 1\r\nx\r\n")
    assert f"STAT maxbytes {128 << 20}\r\n" in replies
