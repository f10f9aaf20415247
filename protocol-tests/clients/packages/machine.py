"""A throwaway Debian that runs systemd, in a container with no network but its own loopback."""

import fcntl
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from servers import PATIENCE_SECONDS, REPOSITORY, run, wait_until

ROOTS = REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "debian-roots"

# memcached's package is at hand with all that it needs, but has never been installed.
FETCH_MEMCACHED = (
    "cd /opt && apt-get download memcached && mv memcached_*.deb memcached.deb"
    ' && apt-get --yes satisfy "$(dpkg-deb --field memcached.deb Depends)"'
)
RECIPE = [
    "--variant=minbase",
    "--include=systemd,systemd-sysv,dbus,socat,dnf,rpm",
    "--dpkgopt=force-unsafe-io",
    f"--customize-hook=chroot \"$1\" sh -c '{FETCH_MEMCACHED}'",
]
BOOT = ["--boot", "systemd.show_status=no", "systemd.mask=console-getty.service"]


class Machine:
    def __init__(self, init_pid: int) -> None:
        self._enter = ["nsenter", f"--target={init_pid}", "--all", "env", "--ignore-environment"]
        self._enter += ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive"]
        self._root = Path(f"/proc/{init_pid}/root")

    def run(self, script: str, stdin: str = "") -> str:
        """Runs a script that must succeed, and returns both of its streams."""
        return run(*self._enter, "sh", "-ec", f"exec 2>&1\n{script}", stdin=stdin).strip()

    def succeeds(self, command: str) -> bool:
        return self.run(f"if {{ {command}; }} >/dev/null 2>&1; then echo yes; fi") == "yes"

    def write(self, path: str, text: str) -> None:
        self.run(f"install -D -m 644 /dev/stdin {path}", stdin=text)

    def copy(self, file: Path, name: str) -> None:
        shutil.copy(file, self._root / "opt" / name)

    def ask(self, request: str, address: str) -> str:
        """`address` is socat's."""
        return self.run(f"socat -t 30 - {address},retry=100,interval=0.1", request + "quit\r\n")

    def server_on(self, port: int) -> tuple[str, str]:
        """The program that answers on a port, and its user."""
        pid = self.ask("stats\r\n", f"TCP:127.0.0.1:{port}").split("STAT pid ")[1].split()[0]
        program, user = self.run(f"readlink /proc/{pid}/exe; stat -c %U /proc/{pid}").splitlines()
        return program, user

    def service(self) -> tuple[str, str]:
        """Whether memcached.service runs, and whether it would after a boot."""
        show = "systemctl show memcached.service --value --property"
        return self.run(f"{show} ActiveState"), self.run(f"{show} UnitFileState")


def debian_root(release: str) -> Path:
    """Made once, and again when the recipe changes."""
    root, recipe = ROOTS / release, ROOTS / f"{release}.recipe"
    if not recipe.exists() or recipe.read_text() != repr(RECIPE):
        recipe.unlink(missing_ok=True)
        if root.exists():
            shutil.rmtree(root)
        root.mkdir(parents=True)
        run("mmdebstrap", *RECIPE, release, root, timeout_seconds=600)
        recipe.write_text(repr(RECIPE))
    return root


@contextmanager
def boot(release: str, disk: Path, *, has_systemd: bool = True) -> Iterator[Machine]:
    """Changes go to memory, apart from those in /srv, which is the folder `disk`."""
    assert os.geteuid() == 0, "the trials need root"
    disk.chmod(0o755)
    ROOTS.mkdir(parents=True, exist_ok=True)
    # Where the host runs no systemd, two containers would share one control group.
    with (ROOTS / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        command = ["systemd-nspawn", "--quiet", f"--directory={debian_root(release)}"]
        command += ["--volatile=overlay", f"--bind={disk}:/srv", "--private-network"]
        command += ["--register=no", "--console=passive", "--capability=CAP_IPC_LOCK"]
        command += ["--kill-signal=SIGKILL"]
        command += [] if Path("/run/systemd/system").exists() else ["--keep-unit"]
        command += BOOT if has_systemd else ["--as-pid2", "sleep", "infinity"]
        container = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        try:
            machine = Machine(_init_of(container))
            if has_systemd:
                is_up = "systemctl is-system-running | grep -xE 'running|degraded'"
                wait_until(lambda: machine.succeeds(is_up), "systemd has started")
                # A trial restarts the service faster than systemd allows by default.
                drop_in = "/run/systemd/system/service.d/trial.conf"
                machine.write(drop_in, "[Unit]\nStartLimitBurst=100\n")
            yield machine
            if has_systemd:
                # pytest shows it when a trial fails.
                print(machine.run("journalctl --unit=memcached --unit=ebbcache"))
        finally:
            container.terminate()
            container.wait(PATIENCE_SECONDS)


def _init_of(container: subprocess.Popen[bytes]) -> int:
    def inits() -> list[int]:
        assert container.poll() is None, "the container did not start"
        children = Path(f"/proc/{container.pid}/task/{container.pid}/children").read_text()
        return [int(pid) for pid in children.split() if _is_init(pid)]

    wait_until(inits, "the container has started")
    return inits()[0]


def _is_init(pid: str) -> bool:
    """The name shows that the process has left systemd-nspawn's code, and the host's files."""
    try:
        return Path(f"/proc/{pid}/comm").read_text() in ("systemd\n", "(sd-stubinit)\n")
    except (FileNotFoundError, ProcessLookupError):
        return False
