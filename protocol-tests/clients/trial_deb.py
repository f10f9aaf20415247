"""The deb, installed beside Debian's own memcached under a real systemd."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from packages.build import package
from packages.machine import Machine, boot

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
    machine.run("dpkg-deb --raw-extract /opt/ebbcache.deb /opt/next")
    machine.run("sed -i 's/^Version: .*/&+next/' /opt/next/DEBIAN/control")
    machine.run(f"dpkg-deb -Znone --build /opt/next; {APT} install /opt/next.deb")
    assert machine.ask("mg kept v\r\n", "TCP:127.0.0.1:11211") == "VA 1\r\nx"
    assert machine.run("cat /run/memcached/memcached.pid") != first_pid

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
        machine.run(f"{APT} install /opt/memcached.deb")
        assert machine.server_on(11211) == MEMCACHED
