"""Runs scripts/package."""

import functools
import tempfile
import tomllib
from pathlib import Path

from servers import REPOSITORY, Argument, run

PACKAGING = REPOSITORY / "packaging"
SCRIPT = REPOSITORY / "scripts/package"
VERSION = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["package"]["version"]

_made = tempfile.TemporaryDirectory()


@functools.cache
def package(kind: str, program: Path, *options: Argument) -> Path:
    """Builds a package, once for all the checks that ask for it."""
    out = Path(tempfile.mkdtemp(dir=_made.name)) / "a folder"
    listed = run(SCRIPT, kind, "--out", out, "--binary", program, *options, timeout_seconds=600)
    assert sorted(map(Path, listed.splitlines())) == sorted(out.iterdir())
    return min(out.iterdir())
