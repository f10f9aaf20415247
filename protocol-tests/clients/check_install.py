"""`cargo install` gives a server that works away from the checkout. Ignores --server."""

import os
import tomllib
from pathlib import Path

import pytest

from servers import REPOSITORY, Argument, Server, run

# Shared with `cargo test`, which has already built the dependencies.
TARGET = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target")
BUILD_SECONDS = 1_200

pytestmark = pytest.mark.timeout(BUILD_SECONDS)


def cargo(*arguments: Argument, directory: Path) -> None:
    command = ["cargo", *arguments, "--locked", "--target-dir", TARGET]
    run(*map(str, command), directory=directory, timeout_seconds=BUILD_SECONDS)


def install_and_serve(root: Path, *source: Argument) -> None:
    # What could go wrong is a missing file, which an unoptimised build finds sooner.
    quick = ["--debug", "--config", "profile.dev.package.ebbcache.opt-level=0"]
    cargo("install", *quick, "--root", root, *source, directory=root)
    with Server(root / "bin/ebbcache") as server:
        replies = server.ask("set key 0 0 5\r\nhello\r\nget key\r\n")
        assert replies == "STORED\r\nVALUE key 0 5\r\nhello\r\nEND\r\n"
        assert server.endpoint in run(root / "bin/ebbctl", "top", "--servers", server.endpoint)


def test_from_a_git_url(tmp_path: Path) -> None:
    install_and_serve(tmp_path, "--git", REPOSITORY.as_uri(), "ebbcache")


def test_from_the_packaged_crate(tmp_path: Path) -> None:
    version = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["package"]["version"]
    cargo("package", "--no-verify", "--allow-dirty", directory=REPOSITORY)
    run("tar", "-xzf", TARGET / f"package/ebbcache-{version}.crate", directory=tmp_path)
    install_and_serve(tmp_path, "--path", tmp_path / f"ebbcache-{version}")
