"""The rpm, installed by dnf under a real systemd. The system around them is Debian."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from packages.build import package
from packages.machine import Machine, boot
from servers import run

DNF = "dnf --assumeyes --releasever=1 --disablerepo='*'"
SYSCONFIG = "/etc/sysconfig/memcached"
EBBCACHE = ("/usr/bin/ebbcache", "nobody")
MEMCACHED = ("/usr/bin/memcached", "nobody")


def build(folder: Path, name: str, *tags: str) -> Path:
    """An empty package."""
    head = [f"Name: {name}", "Version: 1", "Release: 1", "Summary: -", "License: MIT", *tags]
    spec = folder / f"{name}.spec"
    spec.write_text("\n".join([*head, "%description", "%files"]))
    return rpmbuild(spec, folder)


def rpmbuild(spec: Path, folder: Path, *definitions: str) -> Path:
    places = [f"_topdir {folder}", f"_rpmdir {folder}", "_build_name_fmt %%{NAME}.rpm"]
    run("rpmbuild", "-bb", spec, *(f"--define={each}" for each in (*places, *definitions)))
    return folder / f"{spec.stem}.rpm"


@pytest.fixture
def machine(program: Path, tmp_path: Path) -> Iterator[Machine]:
    rpm = package("rpm", program)
    # rpm's database knows nothing of what Debian has installed.
    needs = run("rpm", "--dbpath", tmp_path / "db", "-qp", "--requires", rpm).splitlines()
    build(tmp_path, "system", *(f"Provides: {need}" for need in needs if is_of_system(need)))
    build(tmp_path, "shop", "Requires: memcached >= 1.5")
    with boot("bookworm", tmp_path) as booted:
        booted.copy(rpm, "ebbcache.rpm")
        booted.run("dpkg-deb --extract /opt/memcached.deb /srv/unpacked")
        spec = Path(__file__).parent / "packages/memcached.spec"
        rpmbuild(spec, tmp_path, f"binary {tmp_path}/unpacked/usr/bin/memcached")
        # As on Fedora, where a new service is off until it is enabled.
        booted.write("/usr/lib/systemd/system-preset/99-default.preset", "disable *\n")
        booted.run(f"{DNF} install /srv/system.rpm")
        yield booted


def is_of_system(need: str) -> bool:
    return not need.startswith(("rpmlib(", "config("))


def test_a_machine_that_never_had_memcached(machine: Machine) -> None:
    machine.run(f"{DNF} install /opt/ebbcache.rpm")
    assert machine.service() == ("inactive", "disabled")
    machine.run("systemctl enable --now memcached")
    assert machine.server_on(11211) == ("/usr/bin/ebbcache", "memcached")

    first_pid = machine.run("systemctl show memcached --property MainPID")
    machine.run(f"{DNF} reinstall /opt/ebbcache.rpm")
    assert machine.service() == ("active", "enabled")
    assert machine.run("systemctl show memcached --property MainPID") != first_pid

    machine.run(f"{DNF} remove ebbcache")
    assert machine.service()[0] == "inactive"
    assert machine.run("find /etc /usr -name '*memcached*' -o -name ebbcache") == ""


@pytest.mark.parametrize(
    ("edit", "port"),
    [("", 11211), ('s/11211/11311/; s|^OPTIONS=.*|OPTIONS="-e /dev/shm/items"|', 11311)],
    ids=["untouched", "edited"],
)
def test_there_and_back_again(machine: Machine, edit: str, port: int) -> None:
    machine.run(f"{DNF} install /srv/memcached.rpm /srv/shop.rpm; sed -i '{edit}' {SYSCONFIG}")
    machine.run("systemctl enable --now memcached")
    assert machine.server_on(port) == MEMCACHED
    configuration = machine.run(f"cat {SYSCONFIG}")

    machine.run(f"{DNF} install /opt/ebbcache.rpm; rpm --query shop")
    assert not machine.succeeds("rpm --query memcached")
    assert machine.server_on(port) == EBBCACHE
    assert machine.service() == ("active", "enabled")
    assert machine.run(f"cat {SYSCONFIG}") == configuration

    machine.run(f"echo '# An edit.' >>{SYSCONFIG}")
    machine.run(f"{DNF} install --allowerasing /srv/memcached.rpm; rpm --query shop")
    assert not machine.succeeds("rpm --query ebbcache")
    assert machine.server_on(port) == MEMCACHED
    assert machine.service() == ("active", "enabled")
    assert machine.run(f"cat {SYSCONFIG}") == f"{configuration}\n# An edit."


def test_a_disabled_service_stays_so(machine: Machine) -> None:
    machine.run(f"{DNF} install /srv/memcached.rpm; {DNF} install /opt/ebbcache.rpm")
    assert machine.service() == ("inactive", "disabled")
