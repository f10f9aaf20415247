"""The deb, installed beside Debian's own memcached under a real systemd."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from packages.build import package
from packages.machine import Machine, boot
from servers import wait_until

EBBCACHE = ("/usr/bin/ebbcache", "memcache")
MEMCACHED = ("/usr/bin/memcached", "memcache")
APT = "apt-get --yes --quiet"
EDIT = "sed -i 's/^-p 11211/-p 11311/' /etc/memcached.conf"


@pytest.fixture(params=["bookworm", "trixie"])
def release(request: pytest.FixtureRequest) -> str:
    return str(request.param)


@pytest.fixture
def machine(program: Path, release: str, tmp_path: Path) -> Iterator[Machine]:
    with boot(release, tmp_path) as booted:
        booted.copy(package("deb", program), "ebbcache.deb")
        yield booted


def test_a_machine_that_never_had_memcached(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/ebbcache.deb")
    assert machine.service() == ("active", "enabled")
    assert machine.server_on(11211) == EBBCACHE
    assert not machine.succeeds("socat /dev/null TCP:127.0.0.2:11211")

    machine.run(f"{APT} remove ebbcache")
    assert machine.service()[0] == "inactive"
    machine.run(f"{APT} install /opt/ebbcache.deb")
    assert machine.service() == ("active", "enabled")

    machine.run(f"{APT} purge ebbcache")
    assert (
        machine.run("find /etc /usr /var/lib/systemd -name '*memcached*' -o -name ebbcache") == ""
    )


@pytest.mark.parametrize(
    ("install", "go_back"),
    [
        (f"{APT} install", f"{APT} install"),
        (f"{APT} --purge install", f"{APT} --purge install"),
        ("dpkg --install", "dpkg --remove ebbcache; dpkg --install"),
    ],
    ids=["apt", "apt-purge", "dpkg"],
)
def test_there_and_back_again(machine: Machine, install: str, go_back: str) -> None:
    machine.run(f"{APT} install /opt/memcached.deb; {EDIT}; systemctl restart memcached")
    assert machine.server_on(11311) == MEMCACHED
    configuration = machine.run("cat /etc/memcached.conf")

    machine.run(f"{install} /opt/ebbcache.deb")
    assert machine.server_on(11311) == EBBCACHE
    machine.run("dpkg --purge memcached; systemctl restart memcached")
    assert machine.server_on(11311) == EBBCACHE
    assert machine.service() == ("active", "enabled")
    assert machine.run("cat /etc/memcached.conf") == configuration
    assert machine.run("dpkg --verify ebbcache") == ""

    machine.run("echo '-c 500' >>/etc/memcached.conf")
    machine.run(f"{go_back} /opt/memcached.deb")
    assert machine.server_on(11311) == MEMCACHED
    machine.run("dpkg --purge ebbcache; systemctl daemon-reload; systemctl restart memcached")
    assert machine.server_on(11311) == MEMCACHED
    assert machine.service() == ("active", "enabled")
    assert machine.run("cat /etc/memcached.conf") == f"{configuration}\n-c 500"
    assert machine.run("dpkg --verify memcached") == ""


def test_ebbcaches_own_flags_do_not_stand_in_the_way_back(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/memcached.deb")
    assert "WARNING" not in machine.run(f"{APT} install /opt/ebbcache.deb")
    machine.run("printf '%s\\n' '--http 127.0.0.1:9150' '-m 1g' >>/etc/ebbcache.conf")
    machine.run("systemctl restart memcached")
    assert "200 OK" in machine.ask("GET /healthz HTTP/1.0\r\n\r\n", "TCP:127.0.0.1:9150")
    assert f"limit_maxbytes {1 << 30}" in machine.ask("stats\r\n", "TCP:127.0.0.1:11211")
    assert "WARNING" not in machine.run(f"{APT} install /opt/memcached.deb")
    assert machine.server_on(11211) == MEMCACHED


def test_own_flags_in_memcacheds_file_are_named(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/ebbcache.deb; rm /etc/ebbcache.conf")
    machine.write("/etc/memcached.conf", "-u memcache\n--http 127.0.0.1:9150\n-m 1%\n#--keep a\n")
    for command in (f"{APT} reinstall /opt/ebbcache.deb", f"{APT} remove ebbcache"):
        lines = machine.run(command).split("would refuse or misread")[1].split("Move")[0]
        assert lines.split()[4:] == ["2:--http", "127.0.0.1:9150", "3:-m", "1%"]


def test_the_template_serves_other_machines_and_a_copied_unit_is_warned_of(
    machine: Machine,
) -> None:
    copy = "/etc/systemd/system/copy.service"
    machine.write(copy, "[Service]\nExecStart=/usr/bin/memcached -p 11313 -u memcache\n")
    output = machine.run(f"{APT} install /opt/ebbcache.deb")
    assert f"WARNING: {copy} starts memcached without -l" in output
    assert output.count("WARNING") == 1
    machine.write("/etc/memcached_second.conf", "-p 11312\n-u memcache\n")
    machine.write("/etc/ebbcache_second.conf", "-m 1g\n")
    machine.run("systemctl start memcached@second copy")
    assert f"limit_maxbytes {1 << 30}" in machine.ask("stats\r\n", "TCP:127.0.0.2:11312")
    assert machine.server_on(11313) == EBBCACHE
    assert "other machines cannot connect" in machine.run("journalctl --unit=copy")


def test_a_package_that_needs_memcached_stays(machine: Machine) -> None:
    fields = "Package: shop\nVersion: 1\nArchitecture: all\nMaintainer: -\nDescription: -\n"
    machine.write("/opt/shop/DEBIAN/control", f"{fields}Depends: memcached (>= 1.5)\n")
    machine.run(f"dpkg-deb -b /opt/shop; {APT} install /opt/memcached.deb /opt/shop.deb")
    for name, server in (("ebbcache", EBBCACHE), ("memcached", MEMCACHED)):
        machine.run(f"{APT} install /opt/{name}.deb; {APT} check")
        assert machine.server_on(11211) == server
        assert machine.run("dpkg-query -W -f '${db:Status-Status}' shop") == "installed"


def test_a_disabled_service_stays_so(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/memcached.deb; systemctl disable --now memcached")
    machine.run(f"{APT} install /opt/ebbcache.deb")
    assert machine.service() == ("inactive", "disabled")


def test_an_upgrade_keeps_the_items_of_a_warm_cache(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/memcached.deb")
    machine.run("echo '-e /dev/shm/items' >>/etc/memcached.conf; systemctl restart memcached")
    assert machine.server_on(11211) == MEMCACHED
    assert "Removing memcached's memory file" in machine.run(f"{APT} install /opt/ebbcache.deb")
    assert machine.ask("ms kept 1\r\nx\r\n", "TCP:127.0.0.1:11211") == "HD"

    first_pid = machine.run("cat /run/memcached/memcached.pid")
    # This client stays connected until the upgrade is over.
    client = "echo mn; until test -e /opt/done; do sleep 0.1; done; echo mg kept v; echo quit"
    machine.run(f"systemd-run sh -c '({client}) | socat -t 30 - TCP:127.0.0.1:11211 >/opt/replies'")
    wait_until(lambda: machine.succeeds("grep MN /opt/replies"), "the client is connected")
    machine.run("dpkg-deb --raw-extract /opt/ebbcache.deb /opt/next")
    machine.run("sed -i 's/^Version: .*/&+next/' /opt/next/DEBIAN/control")
    machine.run(f"dpkg-deb -Znone --build /opt/next; {APT} install /opt/next.deb")
    assert machine.ask("mg kept v\r\n", "TCP:127.0.0.1:11211") == "VA 1\r\nx"
    pid = machine.run("cat /run/memcached/memcached.pid")
    assert first_pid != pid == machine.run("systemctl show memcached --value --property MainPID")
    assert machine.server_on(11211)[0] == "/usr/bin/ebbcache"
    machine.run("touch /opt/done")
    wait_until(lambda: machine.succeeds("grep 'VA 1' /opt/replies"), "the client has its answer")
    machine.run("systemctl restart memcached")
    assert machine.ask("mg kept v\r\n", "TCP:127.0.0.1:11211") == "VA 1\r\nx"

    machine.run(f"{APT} install /opt/memcached.deb")
    assert machine.server_on(11211) == MEMCACHED


def test_a_configuration_that_is_refused_is_named(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/memcached.deb")
    machine.run("echo '-o proxy_config=routes.lua' >>/etc/memcached.conf")
    output = machine.run(f"{APT} install /opt/ebbcache.deb")
    assert "proxy_config" in output
    assert "go back" in output
    machine.run(f"sed -i /proxy_config/d /etc/memcached.conf; {APT} install /opt/memcached.deb")
    assert machine.server_on(11211) == MEMCACHED


def test_a_copy_of_debians_unit_goes_on_working(machine: Machine) -> None:
    machine.run(f"{APT} install /opt/memcached.deb")
    machine.write("/etc/memcached_second.conf", "-p 11312\n-u memcache\n")
    machine.run(
        "sed 's/memcached.conf/memcached_second.conf/; /^PIDFile/d'"
        " /lib/systemd/system/memcached.service >/etc/systemd/system/second.service"
    )
    machine.run(f"{APT} install /opt/ebbcache.deb; systemctl start second")
    assert machine.server_on(11312) == EBBCACHE


def test_without_systemd(program: Path, release: str, tmp_path: Path) -> None:
    with boot(release, tmp_path, has_systemd=False) as machine:
        machine.copy(package("deb", program), "ebbcache.deb")
        # Without an init there is no run level, and so no service would be started.
        machine.run("printf '#!/bin/sh\\necho N 2\\n' | install /dev/stdin /usr/local/bin/runlevel")
        machine.run("ln -sf /usr/local/bin/runlevel /usr/sbin/runlevel")
        machine.run(f"{APT} install /opt/memcached.deb")
        assert machine.server_on(11211) == MEMCACHED
        machine.run(f"{APT} install /opt/ebbcache.deb; /etc/init.d/memcached status")
        assert machine.server_on(11211) == EBBCACHE
        assert "ebbcache" in machine.run("cat /var/log/memcached.log")
        machine.run("echo '-e /run/memcached/items' >>/etc/ebbcache.conf")
        machine.run("/etc/init.d/memcached restart")
        assert machine.ask("ms kept 1\r\nx\r\n", "TCP:127.0.0.1:11211") == "HD"
        machine.run("/etc/init.d/memcached restart")
        assert machine.ask("mg kept v\r\n", "TCP:127.0.0.1:11211") == "VA 1\r\nx"
        machine.run(f"{APT} install /opt/memcached.deb")
        assert machine.server_on(11211) == MEMCACHED


@pytest.mark.parametrize(("step", "is_killed"), [("echo block", False), (":", True)])
def test_the_init_script_kills_only_a_save_that_has_stalled(
    program: Path, tmp_path: Path, step: str, *, is_killed: bool
) -> None:
    with boot("bookworm", tmp_path, has_systemd=False) as machine:
        machine.copy(package("deb", program), "ebbcache.deb")
        machine.run("dpkg -i /opt/ebbcache.deb; /etc/init.d/memcached stop")
        # Stands in for a server whose save takes four of the script's periods.
        save = f"for _ in $(seq 20); do {step}; sleep 0.2; done; touch /opt/saved"
        machine.write("/opt/memcached", f"#!/bin/sh\ntrap '' TERM\n{save}\n")
        start = "start-stop-daemon --start --background --make-pidfile --pidfile /run/memcached.pid"
        machine.run(f"chmod +x /opt/memcached; {start} --startas /opt/memcached; sleep 0.5")
        machine.run("STOP_PERIOD_SECONDS=1 /etc/init.d/memcached stop")
        assert machine.succeeds("test -e /opt/saved") != is_killed
        assert not machine.succeeds("test -e /run/memcached.pid")
