"""The rpm, installed by dnf under a real systemd. The system around them is Debian."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from packages.build import package
from packages.machine import Machine, boot
from servers import run

DNF = "dnf --assumeyes --releasever=1 --disablerepo='*'"
STAND_IN = "/srv/memcached.rpm /srv/memcached-selinux.rpm /srv/memcached-devel.rpm"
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
    assert machine.ask("ms kept 1\r\nx\r\n", "TCP:127.0.0.1:11211") == "HD"
    machine.run(f"{DNF} reinstall /opt/ebbcache.rpm")
    assert machine.ask("mg kept\r\n", "TCP:127.0.0.1:11211") == "HD"
    assert machine.service() == ("active", "enabled")
    assert machine.run("systemctl show memcached --property MainPID") != first_pid

    machine.run(f"{DNF} remove ebbcache")
    assert machine.service()[0] == "inactive"
    assert machine.run("find /etc /usr -name '*memcached*' -o -name ebbcache") == ""


@pytest.mark.parametrize(
    ("edit", "port"),
    [
        ("", 11211),
        ('s/11211/11311/; s|^OPTIONS=.*|OPTIONS="-e /dev/shm/items"|', 11311),
        ("s|^OPTIONS=.*|OPTIONS=-l 127.0.0.1 -e /dev/shm/items|", 11211),
    ],
    ids=["untouched", "edited", "unquoted"],
)
def test_there_and_back_again(machine: Machine, edit: str, port: int) -> None:
    machine.run(f"{DNF} install {STAND_IN} /srv/shop.rpm; sed -i '{edit}' {SYSCONFIG}")
    machine.run("systemctl enable --now memcached")
    assert machine.server_on(port) == MEMCACHED
    configuration = machine.run(f"cat {SYSCONFIG}")

    machine.run(f"{DNF} install /opt/ebbcache.rpm; rpm --query shop")
    assert machine.run("rpm --query --all 'memcached*'") == ""
    assert machine.server_on(port) == EBBCACHE
    assert machine.service() == ("active", "enabled")
    assert machine.run(f"cat {SYSCONFIG}") == configuration

    machine.run(f"echo '# An edit.' >>{SYSCONFIG}")
    machine.write("/etc/sysconfig/ebbcache", "EBBCACHE_OPTIONS=--http 127.0.0.1:9150\n")
    machine.run("systemctl restart memcached")
    assert "200 OK" in machine.ask("GET /healthz HTTP/1.0\r\n\r\n", "TCP:127.0.0.1:9150")
    machine.run(f"{DNF} install --allowerasing {STAND_IN}; rpm --query shop")
    assert not machine.succeeds("rpm --query ebbcache")
    assert machine.server_on(port) == MEMCACHED
    assert machine.service() == ("active", "enabled")
    assert machine.run(f"cat {SYSCONFIG}") == f"{configuration}\n# An edit."


def test_a_disabled_service_stays_so(machine: Machine) -> None:
    machine.run(f"{DNF} install {STAND_IN}; {DNF} install /opt/ebbcache.rpm")
    assert machine.service() == ("inactive", "disabled")


def test_the_scriptlets_read_the_flags_as_systemd_does(machine: Machine) -> None:
    machine.run(f"{DNF} install /opt/ebbcache.rpm")
    machine.write("/opt/show", "#!/bin/sh\nprintf '[%s]' \"$@\" >/run/words\n")
    unit = machine.run(
        "grep -E '^(EnvironmentFile|ExecStart)=' /lib/systemd/system/memcached.service"
    )
    unit = "[Service]\nType=oneshot\n" + unit.replace("/usr/bin/memcached", "/opt/show")
    machine.write("/etc/systemd/system/show.service", unit)
    machine.run("chmod +x /opt/show; systemctl daemon-reload")
    for text in (
        "PORT=1\nOPTIONS=-l 127.0.0.1 -e /dev/shm/items  \n",
        " PORT = \"1\" \r\n; OPTIONS=a\n#USER=b\nUSER='c d'\nstray line\nMAXCONN=2 # not a comment",
        'OPTIONS="-e \'/a b\' \\\n -P \\"/c d\\" $HOME `id` $(id) * ;"\n',
        'OPTIONS=-v \\\n  -e /a\\\\ b --keep "it\'s"\nOPTIONS2=x\n',
        "OPTIONS='-v\n-M' \"-F\"\nCACHESIZE=\nEBBCACHE_OPTIONS=--no-sizing\n",
    ):
        machine.write(SYSCONFIG, f"USER=nobody\n{text}")
        expected = machine.run("systemctl start show; cat /run/words; rm /run/words")
        assert machine.run("/usr/share/ebbcache/with-flags /opt/show; cat /run/words") == expected


def test_the_template_takes_a_port_and_serves_other_machines(machine: Machine) -> None:
    machine.run(f"{DNF} install /opt/ebbcache.rpm")
    machine.write(f"{SYSCONFIG}.11312", "OPTIONS=\nCACHESIZE=32\n")
    machine.run("systemctl start memcached@11312")
    assert f"limit_maxbytes {32 << 20}" in machine.ask("stats\r\n", "TCP:127.0.0.2:11312")


def test_the_installation_warns_of_selinux_and_of_a_copied_unit(machine: Machine) -> None:
    machine.run(f"{DNF} install {STAND_IN}")
    machine.run("cp /usr/lib/systemd/system/memcached.service /etc/systemd/system/copy.service")
    # Stands in for the tool of a system that has SELinux turned on.
    machine.run("ln -s /bin/true /usr/sbin/selinuxenabled")
    output = machine.run(f"{DNF} install /opt/ebbcache.rpm")
    assert "SELinux does not confine ebbcache" in output
    assert "copy.service starts memcached without -l" in output
    machine.run("rm /usr/sbin/selinuxenabled /etc/systemd/system/copy.service")
    assert "WARNING" not in machine.run(f"{DNF} reinstall /opt/ebbcache.rpm")
