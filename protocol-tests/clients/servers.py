"""Starts programs on free loopback ports, and talks to them without a client library."""

import getpass
import os
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Self

HOST = "127.0.0.1"
REPOSITORY = Path(__file__).resolve().parents[2]
PROGRAMS = Path(__file__).resolve().parent / "programs"

# Only a failing check waits this long.
PATIENCE_SECONDS = 60

Argument = str | int | Path


def free_port() -> int:
    """A port that the kernel gives to no one else for a minute, but that a server can bind.

    Closing a connection leaves the port in TIME_WAIT, which SO_REUSEADDR overrides.
    """
    with socket.create_server((HOST, 0)) as listener:
        port: int = listener.getsockname()[1]
        with socket.create_connection((HOST, port)):
            listener.accept()[0].close()
    return port


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


def run(
    *command: Argument,
    stdin: str = "",
    environment: Mapping[str, str] | None = None,
    directory: Path | None = None,
    timeout_seconds: float = 3 * PATIENCE_SECONDS,
) -> str:
    """Runs a command that must succeed, and returns its output with line endings untouched."""
    words = [str(word) for word in command]
    result = subprocess.run(
        words,
        input=stdin.encode(),
        capture_output=True,
        env={**os.environ, **(environment or {})},
        cwd=directory,
        timeout=timeout_seconds,
        check=False,
    )
    output, errors = result.stdout.decode(errors="replace"), result.stderr.decode(errors="replace")
    assert result.returncode == 0, (
        f"{shlex.join(words)} exited with {result.returncode}:\n{output}{errors}"
    )
    return output


def fetch(port: int, path: str) -> tuple[int, str]:
    with closing(HTTPConnection(HOST, port, timeout=PATIENCE_SECONDS)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


class Daemon:
    """A process that listens on `port` from construction until `kill`, in an empty directory."""

    def __init__(
        self, command: Sequence[Argument], port: int, environment: Mapping[str, str] | None = None
    ) -> None:
        self.port = port
        self.address = (HOST, port)
        self.endpoint = f"{HOST}:{port}"
        self._directory = tempfile.TemporaryDirectory()
        # The log is inherited: pytest shows it when a check fails.
        self._process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            env={**os.environ, **(environment or {})},
            cwd=self._directory.name,
        )
        self._killed = False
        try:
            wait_until(self._listens, f"{command[0]} listens on {self.endpoint}")
        except BaseException:
            self.kill()
            raise

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """Asks the process to end, as a service manager does, and expects it to end well."""
        self._process.send_signal(how)
        status = self._process.wait(PATIENCE_SECONDS)
        self.kill()
        assert status == 0, f"{self._process.args!r} exited with {status}"

    def signal(self, number: int) -> None:
        self._process.send_signal(number)

    def kill(self) -> None:
        self._killed = True
        self._process.kill()
        self._process.wait()
        self._directory.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Ends the process, and fails if it had died by itself."""
        try:
            if not self._killed:
                self._assert_running()
        finally:
            self.kill()

    def _assert_running(self) -> None:
        status = self._process.poll()
        assert status is None, f"{self._process.args!r} exited with {status}"

    def _listens(self) -> bool:
        self._assert_running()
        with socket.socket() as probe:
            return probe.connect_ex(self.address) == 0


class Server(Daemon):
    """ebbcache or memcached: both take the same flags."""

    def __init__(
        self,
        program: Path,
        *flags: Argument,
        environment: Mapping[str, str] | None = None,
        port: int | None = None,
    ) -> None:
        port = port or free_port()
        command = [program, "-l", HOST, "-p", port, "-u", getpass.getuser(), "-t", 2, *flags]
        super().__init__(command, port, environment)

    def ask(self, request: str) -> str:
        """Sends a request and the end of the stream, and returns everything that comes back."""
        with socket.create_connection(self.address, PATIENCE_SECONDS) as connection:
            connection.sendall(request.encode())
            connection.shutdown(socket.SHUT_WR)
            with connection.makefile("rb") as replies:
                return replies.read().decode()

    def stats(self, group: str = "") -> dict[str, str]:
        *lines, last = self.ask(f"stats {group}\r\n").splitlines()
        assert last == "END", f"`stats {group}` ended with {last!r}"
        rows = [line.split(" ") for line in lines]
        malformed = [row for row in rows if len(row) != 3 or row[0] != "STAT" or not row[2]]
        assert not malformed, f"`stats {group}` has lines other than STAT, name, value: {malformed}"
        return {name: value for _, name, value in rows}
