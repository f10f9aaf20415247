"""What scripts/package builds, as far as it can be checked without installing it."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from packages.build import SCRIPT, VERSION, package
from servers import REPOSITORY, Server, run

SHARED_FILES = {
    "/usr/bin/ebbcache",
    "/usr/bin/ebbctl",
    "/usr/bin/memcached",
    "/usr/lib/systemd/system/memcached.service",
    "/usr/lib/systemd/system/memcached@.service",
    "/usr/share/doc/ebbcache/docs/install.md",
    "/usr/share/bash-completion/completions/ebbcache",
    "/usr/share/bash-completion/completions/ebbctl",
    "/usr/share/man/man1/ebbcache.1.gz",
    "/usr/share/man/man1/ebbctl.1.gz",
}


def test_lintian_finds_no_fault_in_the_deb(program: Path) -> None:
    run("lintian", "--fail-on=error,warning", package("deb", program))


def test_the_deb_stands_in_for_memcached(program: Path) -> None:
    deb = package("deb", program)
    assert set(re.findall(r" \.(/\S+)", run("dpkg-deb", "--contents", deb))) >= SHARED_FILES
    fields = run("dpkg-deb", "--field", deb, "Version", "Provides", "Conflicts", "Replaces")
    assert re.fullmatch(
        rf"Version: {VERSION}-1\nProvides: memcached \(= 1\.6\.\d+\)\n"
        r"Conflicts: memcached\nReplaces: memcached\n",
        fields,
    )


def test_every_link_in_the_debs_manual_leads_to_a_file(program: Path, tmp_path: Path) -> None:
    run("dpkg-deb", "--extract", package("deb", program), tmp_path)
    links = [
        page.parent / link
        for page in (tmp_path / "usr/share/doc/ebbcache").rglob("*.md")
        for link in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text())
    ]
    assert any(link.name == "moving-from-memcached.md" for link in links)
    assert [link for link in links if not link.exists()] == []


def crates_only_for_tests() -> set[str]:
    """Not by `cargo tree`, which hides the optional crates that even a build fetches."""
    command = ["cargo", "metadata", "--format-version=1", "--filter-platform=host-tuple"]
    metadata = json.loads(run(*command, directory=REPOSITORY))
    edges = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    needed, pending = set(), [metadata["resolve"]["root"]]
    while pending:
        needed.add(crate := pending.pop())
        for edge in edges[crate]:
            if edge["pkg"] not in needed and any(it["kind"] != "dev" for it in edge["dep_kinds"]):
                pending.append(edge["pkg"])
    others = [crate for crate in metadata["packages"] if crate["id"] not in needed]
    return {f"{crate['name']}-{crate['version']}.crate" for crate in others}


def test_packing_needs_no_crate_that_only_the_tests_use(program: Path, tmp_path: Path) -> None:
    home, own_home = tmp_path / "cargo", Path(os.environ.get("CARGO_HOME", "~/.cargo")).expanduser()

    only_for_tests = crates_only_for_tests()
    assert only_for_tests
    for pattern in ("config*", "registry/index", "registry/cache/*/*.crate"):
        for path in own_home.glob(pattern):
            if path.name not in only_for_tests:
                link = home / path.relative_to(own_home)
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(path)
    offline = {"CARGO_HOME": str(home), "CARGO_NET_OFFLINE": "true"}
    run(SCRIPT, "tar", "--out", tmp_path / "made", "--binary", program, environment=offline)
    [archive] = (tmp_path / "made").glob("*.tar.gz")
    assert archive.read_bytes() == package("tar", program).read_bytes()


def test_the_rpm_stands_in_for_memcached(program: Path, tmp_path: Path) -> None:
    rpm = package("rpm", program)

    def query(*options: str) -> list[str]:
        return run("rpm", "--dbpath", tmp_path, "--query", "--package", *options, rpm).splitlines()

    assert "digests OK" in run("rpm", "--dbpath", tmp_path, "--checksig", rpm)
    assert query("--queryformat=%{VERSION}") == [VERSION]
    assert set(query("--list")) >= SHARED_FILES
    assert query("--configfiles") == ["/etc/sysconfig/ebbcache", "/etc/sysconfig/memcached"]
    assert "memcached-selinux < 2" in query("--obsoletes")
    assert any(name.startswith("memcached = 1.6.") for name in query("--provides"))
    assert any(name.startswith("libc.so.6(GLIBC_") for name in query("--requires"))
    for scriptlet in ("PREIN", "POSTIN", "POSTTRANS", "PREUN", "POSTUN", "TRIGGERSCRIPTS"):
        script = "\n".join(query(f"--queryformat=%{{{scriptlet}}}"))
        assert "memcached.service" in script
        run("sh", "-n", stdin=script)


def test_the_tar_holds_a_server_that_runs(program: Path, tmp_path: Path) -> None:
    archive = package("tar", program)
    run("sha256sum", "--check", f"{archive.name}.sha256", directory=archive.parent)
    run("tar", "--extract", "--file", archive, "--strip-components=1", directory=tmp_path)
    with Server(tmp_path / "bin/ebbcache") as server:
        assert server.ask("mn\r\n") == "MN\r\n"
        assert server.endpoint in run(tmp_path / "bin/ebbctl", "top", "--servers", server.endpoint)
    assert "rustls" in (tmp_path / "LICENSE-THIRD-PARTY").read_text()
    for name in (
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "share/man/man1/ebbcache.1",
        "share/man/man1/ebbctl.1",
    ):
        assert (tmp_path / name).stat().st_size > 1000

    needed = re.findall(
        r"GLIBC_2\.(\d+)", run("objdump", "--dynamic-syms", *(tmp_path / "bin").iterdir())
    )
    assert f"glibc 2.{max(map(int, needed))} or later" in (tmp_path / "README").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out made", "name a kind"),
        ("snap --out made", "no kind of package is named snap"),
        ("deb", "--out is required"),
        ("deb --out", "--out needs a path"),
        ("deb --out made --binary absent", "no such file: absent"),
        ("tar --out made --binary /bin/true", f"is not ebbcache {VERSION}"),
    ],
)
def test_a_bad_request_makes_nothing(tmp_path: Path, arguments: str, cause: str) -> None:
    result = subprocess.run(
        [SCRIPT, *arguments.split()], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert result.returncode != 0
    assert cause in result.stderr
    assert not list(tmp_path.glob("made/*"))
