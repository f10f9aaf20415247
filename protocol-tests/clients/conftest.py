"""Options, fixtures and the closing count for scripts/interop.

Each `check_NAME.py` beside this file is the check NAME, and so is each `trial_NAME.py`, which runs
only when named. Their Debian packages are listed in `install.sh`, and their Python packages in
`requirements.txt`.
"""

from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

from servers import Server

_passed: set[str] = set()
_failed: set[str] = set()
_lacking_proxy: list[pytest.Item] = []


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--server", type=Path, required=True)
    parser.addoption("--reference", type=Path, default=Path("/usr/bin/memcached"))
    parser.addoption("--proxy", type=Path)
    parser.addoption("--seeds", type=int, default=200)
    # pytest has a --trace of its own.
    parser.addoption("--key-trace", type=Path)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """No package that CI can install has a recent memcached with its proxy."""
    if config.option.proxy is None:
        _lacking_proxy.extend(item for item in items if item.path.name == "check_proxy.py")
        items[:] = [item for item in items if item not in _lacking_proxy]


@pytest.fixture
def program(pytestconfig: pytest.Config) -> Path:
    """The server's executable, for checks that start it with flags of their own."""
    return Path(pytestconfig.option.server)


@pytest.fixture
def server(program: Path) -> Iterator[Server]:
    """An empty server with default settings."""
    with Server(program) as started:
        yield started


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    # A check that did not run has shown nothing.
    if report.skipped:
        report.outcome = "failed"
    if report.failed:
        _failed.add(report.nodeid)
    elif report.when == "call":
        _passed.add(report.nodeid)
    return report


def pytest_collectreport(report: pytest.CollectReport) -> None:
    if report.failed:
        _failed.add(report.nodeid)


def pytest_unconfigure() -> None:
    if _lacking_proxy:
        print(
            f"SKIPPED: {len(_lacking_proxy)} checks of packaging/proxy WERE NOT RUN."
            " They need --proxy PATH, a memcached that was built with --enable-proxy."
        )
    print(f"{len(_passed - _failed)} passed, {len(_failed)} failed")
