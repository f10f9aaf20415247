"""The two systemd units allow what a configuration may ask for."""

from collections.abc import Iterator
from pathlib import Path

import pytest
import trustme

from packages.build import package
from packages.machine import Machine, boot
from servers import wait_until

TCP = "TCP:127.0.0.1:11211"


@pytest.fixture
def machine(program: Path, tmp_path: Path) -> Iterator[Machine]:
    with boot("bookworm", tmp_path) as booted:
        booted.copy(package("deb", program), "ebbcache.deb")
        booted.run("dpkg -i /opt/ebbcache.deb; install -d -o memcache -m 700 /srv/cache")
        yield booted


def configure(machine: Machine, *lines: str) -> None:
    machine.write("/etc/memcached.conf", "\n".join(["-u memcache", *lines]))
    machine.run("systemctl restart memcached")


def upgrade(machine: Machine, unit: str) -> None:
    show = f"systemctl show {unit} --value --property"
    old = machine.run(f"{show} MainPID")
    machine.run(f"systemctl kill --kill-whom=main -s USR2 {unit}")
    wait_until(lambda: not machine.succeeds(f"test -e /proc/{old}"), "the old process has gone")
    is_server = f'test "$(cat /proc/$({show} MainPID)/comm)" != exe'
    wait_until(lambda: machine.succeeds(is_server), "the go-between has named the server")
    assert machine.run(f"{show} MainPID") not in (old, "0")
    assert machine.run(f"{show} NRestarts; {show} ActiveState").split() == ["0", "active"]


def test_a_socket_a_pid_file_locked_memory_and_the_files_for_items(machine: Machine) -> None:
    files = "-e /srv/cache/items", "-o ext_path=/srv/cache/flash:256m", "--flash-buffered"
    configure(machine, "-s /run/memcached/socket", "-P /srv/cache/pid", "-k", *files)
    # With no wait, since systemctl returns only once the server is ready.
    assert machine.run("socat - UNIX:/run/memcached/socket", "ms a 1\r\nx\r\nquit\r\n") == "HD"
    pid = machine.run("cat /srv/cache/pid")
    assert pid == machine.run("systemctl show memcached --value --property MainPID")
    assert int(machine.run(f"grep VmLck /proc/{pid}/status").split()[1]) > 0
    machine.run("systemctl restart memcached")
    assert machine.ask("mg a v\r\n", "UNIX:/run/memcached/socket") == "VA 1\r\nx"
    assert "WARN" not in machine.run("journalctl --unit=memcached")
    # systemd has to wait for the save of a process that it did not start.
    upgrade(machine, "memcached")
    upgrade(machine, "memcached")
    machine.run("systemctl restart memcached")
    assert machine.ask("mg a v\r\n", "UNIX:/run/memcached/socket") == "VA 1\r\nx"
    assert "SIGKILL" not in machine.run("journalctl --unit=memcached")


def test_tls_and_passwords_and_their_reload(machine: Machine) -> None:
    authority = trustme.CA()
    own = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    machine.write("/etc/cache/ca.pem", authority.cert_pem.bytes().decode())
    machine.write("/etc/cache/own.pem", own.bytes().decode())
    machine.write("/etc/cache/passwords", "ann:one\n")
    machine.run("cd /etc/cache; chown memcache own.pem passwords; chmod 600 own.pem passwords")
    configure(machine, "-Z", "-o ssl_chain_cert=/etc/cache/own.pem", "-Y /etc/cache/passwords")

    def admits(login: str) -> bool:
        tls = "OPENSSL:127.0.0.1:11211,cafile=/etc/cache/ca.pem"
        return machine.ask(f"set _ 0 0 {len(login)}\r\n{login}\r\n", tls).startswith("STORED")

    assert admits("ann one")
    machine.run("echo ann:two >/etc/cache/passwords; systemctl reload memcached")
    wait_until(lambda: admits("ann two"), "the new password counts")
    assert not admits("ann one")
    machine.run("chown root /etc/cache/own.pem; systemctl restart memcached")
    upgrade(machine, "memcached")
    assert admits("ann two")


def test_without_an_address_it_listens_everywhere_like_memcached(machine: Machine) -> None:
    configure(machine)
    assert machine.ask("mn\r\n", "TCP:127.0.0.2:11211") == "MN"


def test_a_drop_in_may_start_the_server_from_a_shell(machine: Machine) -> None:
    command = "/usr/bin/memcached -u memcache -e /srv/cache/items >>/srv/log 2>&1; exit"
    drop_in = f"[Service]\nTimeoutStartSec=10\nExecStart=\nExecStart=/bin/sh -c '{command}'\n"
    machine.write("/etc/systemd/system/memcached.service.d/shell.conf", drop_in)
    machine.run("systemctl daemon-reload; systemctl restart memcached")
    assert machine.ask("ms a 1\r\nx\r\n", TCP) == "HD"
    machine.run("systemctl restart memcached")
    assert machine.ask("mg a v\r\n", TCP) == "VA 1\r\nx"


def test_a_load_may_outlast_the_start_timeout(machine: Machine) -> None:
    configure(machine, "-m 256", "-e /srv/cache/items", "-P /srv/cache/pid")
    fill = "seq 1500000 | sed 's/.*/ms & 1 q\\r\\nx\\r/'; printf 'mn\\r\\nquit\\r\\n'"
    assert machine.run(f"({fill}) | socat -t 60 - {TCP}") == "MN"
    drop_in = "[Service]\nRestart=no\nTimeoutStartSec=2\n"
    machine.write("/etc/systemd/system/memcached.service.d/short.conf", drop_in)
    machine.run("systemctl stop memcached; systemctl daemon-reload")
    # The pid file is written just before the load, which is then paused for twice the timeout.
    machine.run(
        "systemctl start --no-block memcached\n"
        "timeout 10 sh -c 'until test -s /srv/cache/pid; do :; done'\n"
        "sleep 0.05; kill -STOP $(cat /srv/cache/pid); sleep 4"
    )
    assert machine.service()[0] == "activating"
    machine.run("kill -CONT $(cat /srv/cache/pid)")
    assert "curr_items 1500000" in machine.ask("stats\r\n", TCP)


def test_a_server_that_dies_is_started_again(machine: Machine) -> None:
    machine.run("systemctl kill --signal=KILL memcached")
    restarts = "systemctl show memcached --value --property NRestarts"
    wait_until(lambda: machine.run(restarts) == "1", "systemd restarts it")
    assert machine.ask("mn\r\n", TCP) == "MN"


def test_the_tar_installs_as_its_readme_says(program: Path, tmp_path: Path) -> None:
    with boot("bookworm", tmp_path) as machine:
        machine.copy(package("tar", program), "ebbcache.tar.gz")
        machine.write("/etc/default/ebbcache", "OPTIONS=-e /var/lib/ebbcache/items\n")
        machine.run("cd /opt; tar --extract --file ebbcache.tar.gz")
        machine.run("cd /opt/ebbcache-*/; sed -n 's/^ *sudo //p' README | sh -e")
        assert machine.server_on(11211)[0] == "/usr/local/bin/ebbcache"
        assert machine.ask("ms a 1\r\nx\r\n", TCP) == "HD"
        machine.run("systemctl reload ebbcache; systemctl restart ebbcache")
        assert machine.ask("mg a v\r\n", TCP) == "VA 1\r\nx"
        upgrade(machine, "ebbcache")
        assert machine.ask("mg a v\r\n", TCP) == "VA 1\r\nx"
