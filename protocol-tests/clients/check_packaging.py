"""The systemd unit, the Dockerfile's entry point, the man page and the completions."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from packages.build import PACKAGING
from servers import run

ENTRY_POINT = PACKAGING / "image/docker-entrypoint.sh"


def test_the_unit_is_valid_and_hardened(program: Path, tmp_path: Path) -> None:
    unit = tmp_path / "ebbcache.service"
    text = (PACKAGING / unit.name).read_text()
    unit.write_text(text.replace("/usr/local/bin/ebbcache", str(program)))
    run("systemd-analyze", "verify", "--man=no", "--recursive-errors=no", unit)
    # Fails above an exposure of 1.5 out of 10.
    run("systemd-analyze", "security", "--offline=yes", "--threshold=15", unit)


@pytest.mark.parametrize(
    ("lines", "drop_in", "variables", "is_warned_of"),
    [
        ("ExecStart=/usr/bin/memcached -p %i -u ${USER} $OPTIONS", "", 'OPTIONS=""', True),
        ("ExecStart=/bin/sh -c 'memcached -m 64'", "", "", True),
        ("# -l ::1\nExecStart=/usr/bin/memcached $OPTIONS", "", "#OPTIONS=-l ::1", True),
        ("ExecStart=/bin/true", "ExecStart=\nExecStart=/usr/bin/memcached", "", True),
        ("ExecStart=/usr/bin/memcached $OPTIONS", "", 'OPTIONS="-l 10.0.0.1"', False),
        ("ExecStart=/usr/bin/memcached", "Environment=EBBCACHE_LISTEN=*", "", False),
        ("ExecStart=/usr/bin/memcached -s /run/socket", "", "", False),
        ("ExecStart=/usr/share/memcached/scripts/systemd-memcached-wrapper", "", "", False),
        ("ExecStart=/usr/bin/exporter --user memcached", "", "", False),
    ],
)
def test_a_unit_that_would_lose_its_remote_clients_is_named(
    tmp_path: Path, lines: str, drop_in: str, variables: str, *, is_warned_of: bool
) -> None:
    unit = tmp_path / "copy@.service"
    unit.write_text(f"[Service]\nEnvironmentFile=-{tmp_path}/variables\n{lines}\n")
    (tmp_path / "copy@.service.d").mkdir()
    (tmp_path / "copy@.service.d/override.conf").write_text(f"[Service]\n{drop_in}")
    (tmp_path / "variables").write_text(variables)
    command = [PACKAGING / "check-units", tmp_path]
    warnings = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert (f"{unit} starts memcached without -l" in warnings) == is_warned_of


@pytest.mark.parametrize("command", [[], ["memcached"], ["ebbcache"]])
def test_the_images_entry_point_passes_flags_on(
    program: Path, tmp_path: Path, command: list[str]
) -> None:
    for name in ("ebbcache", "memcached"):
        (tmp_path / name).symlink_to(program)
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    version = run(ENTRY_POINT, *command, "-m 64", "-V", environment=path)
    assert version.split()[:1] == (command or ["memcached"])


def test_the_images_entry_point_runs_other_commands() -> None:
    assert run(ENTRY_POINT, "sh", "-c", "echo two words") == "two words\n"


def test_code_that_is_seldom_run_lies_apart(program: Path) -> None:
    sections = run("size", "-A", program)
    sizes = {name: int(size) for name, size in re.findall(r"(?m)^(\S+) +(\d+)", sections)}
    assert sizes[".text.seldom"] > 1 << 20


def test_the_man_page_shows_every_flag(program: Path) -> None:
    flags = set(re.findall(r"--[a-z-]+", run(program, "--help")))
    source = run(program, "--generate", "man")
    page = run("groff", "-man", "-Tascii", "-P-cbou", "-rHY=0", stdin=source)
    assert "--memory-limit" in flags
    assert flags <= set(re.findall(r"--[a-z-]+", page))


def test_bash_completes_a_flag(program: Path) -> None:
    request = 'COMP_WORDS=(ebbcache --sw) COMP_CWORD=1; _ebbcache ebbcache --sw; echo "$COMPREPLY"'
    assert run("bash", stdin=run(program, "--generate", "bash") + request) == "--sweep-batch\n"
