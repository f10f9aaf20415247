"""The Helm chart: rendered, validated, and its command lines run by the real server."""

import json
import re
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import kubernetes_validate
import pytest
import trustme
import yaml

from packages.build import PACKAGING, VERSION, package
from servers import HOST, PATIENCE_SECONDS, Daemon, Server, fetch, free_port, run, wait_until

CHART = PACKAGING / "helm/ebbcache"
Tree = dict[str, Any]

TLS = {"enabled": True, "existingSecret": "certificate"}
AUTH = {"enabled": True, "existingSecret": "logins"}
VALUES: dict[str, Tree] = {
    "defaults": {},
    "smallest": {"memoryMiB": 8, "threads": 1, "maxConnections": 16, "replicaCount": 1},
    "large": {"memoryMiB": 2_000_000, "maxItemMiB": 1024, "threads": 32, "maxConnections": 10_000},
    "warm": {"persistence": {"enabled": True, "storageClass": "fast"}},
    "flash": {"flash": {"enabled": True, "sizeMiB": 64}},
    "warm-flash": {"persistence": {"enabled": True}, "flash": {"enabled": True, "sizeMiB": 64}},
    "moved": {"warmFrom": ["memcached.shop:11211", "[::1]:11212"], "warmUntil": "2020-01-31"},
    "tls": {"tls": TLS, "auth": AUTH},
    "sasl": {"tls": {**TLS, "verifyClients": True}, "auth": {**AUTH, "mode": "sasl", "key": "db"}},
    "placed": {
        "fullnameOverride": "memcached",
        "extraArgs": ["--keep", "^session: #1", "-v"],
        "cpu": {"request": 0.5, "limit": 2},
        "podDisruptionBudget": {"maxUnavailable": "25%"},
        "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
        "networkPolicy": {"enabled": True},
        "podSecurityContext": {"runAsUser": 1_000_650_000, "runAsGroup": None, "fsGroup": None},
        "podLabels": {"team": "shop"},
        "podAnnotations": {"note": "yes"},
        "imagePullSecrets": [{"name": "registry"}],
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "cache", "operator": "Exists"}],
        "priorityClassName": "high",
    },
}


def render(values: Tree, chart: Path = CHART) -> dict[str, Tree]:
    """The manifests, by kind."""
    text = run("helm", "template", "shop", chart, "--values=-", stdin=json.dumps(values))
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text) if manifest}


def pod_of(manifests: dict[str, Tree]) -> Tree:
    return dict(manifests["StatefulSet"]["spec"]["template"]["spec"])


class Node:
    """A pod's container, as a process on loopback whose volumes are folders."""

    def __init__(self, program: Path, values: Tree, folder: Path) -> None:
        self.port, self.http_port = free_port(), free_port()
        ports = {"service": {"port": self.port}, "http": {"port": self.http_port}}
        self.pod = pod_of(render({**values, **ports}))
        (self.container,) = self.pod["containers"]
        self._program, self._folder = program, folder
        self._authority = trustme.CA()
        self._certificate = self._authority.issue_cert(HOST)
        self._fill_volumes(values.get("auth", {}).get("key", "passwords"))

    def _fill_volumes(self, password_key: str) -> None:
        secrets = {
            "certificate": {
                "tls.crt": self._certificate.cert_chain_pems[0].bytes(),
                "tls.key": self._certificate.private_key_pem.bytes(),
                "ca.crt": self._authority.cert_pem.bytes(),
            },
            "logins": {password_key: b"ann:one\n"},
        }
        for mount in self.container.get("volumeMounts", []):
            (self._folder / mount["name"]).mkdir()
        for volume in self.pod.get("volumes", []):
            if "secret" in volume:
                for name, content in secrets[volume["secret"]["secretName"]].items():
                    (self._folder / volume["name"] / name).write_bytes(content)

    def _localise(self, word: str) -> str:
        for mount in self.container.get("volumeMounts", []):
            word = word.replace(mount["mountPath"], str(self._folder / mount["name"]))
        return word.replace("--listen=*", f"--listen={HOST}").replace("=0.0.0.0:", f"={HOST}:")

    def probe(self, name: str) -> int:
        request = self.container[name]["httpGet"]
        ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        try:
            return fetch(ports[request["port"]], request["path"])[0]
        except ConnectionRefusedError:
            return 0

    @contextmanager
    def running(self) -> Iterator[None]:
        assert self.container["command"] == ["ebbcache"]
        command = [str(self._program), *map(self._localise, self.container["args"])]
        variables = self.container.get("env", [])
        environment = {each["name"]: self._localise(each["value"]) for each in variables}
        with Daemon(command, self.port, environment) as daemon:
            wait_until(lambda: self.probe("startupProbe") == 200, "the start-up probe passes")
            yield
            daemon.stop()

    def ask(self, request: bytes, *, shows_certificate: bool = False) -> bytes:
        """The request must end with a quit."""
        connection = socket.create_connection((HOST, self.port), PATIENCE_SECONDS)
        if "--enable-ssl" in self.container["args"]:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._authority.configure_trust(context)
            if shows_certificate:
                self._certificate.configure_cert(context)
            connection = context.wrap_socket(connection, server_hostname=HOST)
        with connection, connection.makefile("rb") as replies:
            connection.sendall(request)
            return replies.read()

    def stats(self, group: str = "") -> dict[str, str]:
        replies = self.ask(f"stats {group}\r\nquit\r\n".encode()).decode()
        return dict(re.findall(r"STAT (\S+) (\S+)", replies))

    def limit_bytes(self) -> int:
        return int(self.container["resources"]["limits"]["memory"].removesuffix("Mi")) << 20


@pytest.mark.parametrize("name", VALUES)
def test_the_manifests_are_valid(name: str) -> None:
    run("helm", "lint", "--strict", CHART, "--values=-", stdin=json.dumps(VALUES[name]))
    manifests = render(VALUES[name])
    # Kubernetes has no schema for the Prometheus Operator's kind.
    for kind in manifests.keys() - {"ServiceMonitor"}:
        for version in ("1.25", "1.37"):
            kubernetes_validate.validate(manifests[kind], version, strict=True)


@pytest.mark.parametrize("name", VALUES)
def test_the_server_starts_and_passes_its_probes(program: Path, tmp_path: Path, name: str) -> None:
    node = Node(program, VALUES[name], tmp_path)
    with node.running():
        assert (node.probe("livenessProbe"), node.probe("readinessProbe")) == (200, 200)


@pytest.mark.parametrize("name", ["smallest", "defaults", "large"])
def test_the_limit_is_above_what_the_server_promises(
    program: Path, tmp_path: Path, name: str
) -> None:
    node = Node(program, VALUES[name], tmp_path)
    with node.running():
        settings = node.stats("settings")
    assert int(settings["maxbytes"]) == VALUES[name].get("memoryMiB", 256) << 20
    promised = int(settings["maxbytes"]) + (8 << 20) + int(settings["transfer_budget"])
    assert promised < node.limit_bytes()


def test_a_full_node_stays_under_its_limit(program: Path, tmp_path: Path) -> None:
    node = Node(program, {"memoryMiB": 64}, tmp_path)
    writes = b"".join(b"ms key%d 4000 q\r\n%b\r\n" % (n, bytes(4000)) for n in range(30_000))
    with node.running():
        assert node.ask(writes + b"quit\r\n") == b""
        stats = node.stats()
        status = Path(f"/proc/{stats['pid']}/status").read_text()
    assert int(stats["evictions"]) > 0
    assert int(status.split("VmHWM:")[1].split()[0]) << 10 < node.limit_bytes()


def test_items_outlive_a_pod(program: Path, tmp_path: Path) -> None:
    node = Node(program, VALUES["warm"], tmp_path)
    with node.running():
        assert node.ask(b"ms a 1\r\nx\r\nquit\r\n") == b"HD\r\n"
    with node.running():
        assert node.ask(b"mg a v\r\nquit\r\n") == b"VA 1\r\nx\r\n"


def test_a_node_warms_from_memcached_until_the_given_day(
    program: Path, tmp_path: Path, pytestconfig: pytest.Config
) -> None:
    with Server(pytestconfig.option.reference) as a, Server(pytestconfig.option.reference) as b:
        a.ask("ms a 1\r\nx\r\n")
        b.ask("ms b 1\r\ny\r\n")
        values = {"warmFrom": [a.endpoint, b.endpoint], "extraArgs": ["--warm-timeout=20000"]}
        for until, reply in (("2020-01-31", b"EN\r\n"), ("2080-01-31T18:00:00Z", b"HD\r\n")):
            node = Node(program, {**values, "warmUntil": until}, tmp_path)
            with node.running():
                assert node.ask(b"mg a\r\nmg b\r\nquit\r\n") == 2 * reply


def test_a_larger_cache_gets_longer_to_save() -> None:
    persistence = {"enabled": True, "sizeGiB": 12, "mibPerSecond": 50}
    pod = pod_of(render({"memoryMiB": 10_000, "persistence": persistence}))
    assert pod["terminationGracePeriodSeconds"] > 10_000 / 50


def test_a_login_over_tls(program: Path, tmp_path: Path) -> None:
    node = Node(program, VALUES["tls"], tmp_path)
    with node.running():
        assert node.ask(b"set _ 0 0 7\r\nann one\r\nmn\r\nquit\r\n") == b"STORED\r\nMN\r\n"


def test_sasl_with_a_client_certificate(program: Path, tmp_path: Path) -> None:
    def packet(opcode: int, key: bytes = b"", value: bytes = b"") -> bytes:
        return struct.pack(">BBH4xI12x", 0x80, opcode, len(key), len(key + value)) + key + value

    login_and_quit = packet(0x21, b"PLAIN", b"\0ann\0one") + packet(0x17)
    node = Node(program, VALUES["sasl"], tmp_path)
    with node.running():
        assert node.ask(login_and_quit, shows_certificate=True).endswith(b"Authenticated")
        with pytest.raises((ssl.SSLError, ConnectionError)):
            node.ask(login_and_quit)


def test_the_parts_find_one_another() -> None:
    manifests = render(VALUES["placed"])
    nodes, service = manifests["StatefulSet"]["spec"], manifests["Service"]
    assert (nodes["serviceName"], service["metadata"]["name"]) == ("memcached", "memcached")
    assert service["spec"]["clusterIP"] == "None"
    for selector in (
        service["spec"]["selector"],
        nodes["selector"]["matchLabels"],
        manifests["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"],
        manifests["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"],
    ):
        assert selector
        assert selector.items() <= nodes["template"]["metadata"]["labels"].items()
    monitor = manifests["ServiceMonitor"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] in [port["name"] for port in service["spec"]["ports"]]


def test_an_empty_list_of_clients_admits_no_one() -> None:
    policy = render({"networkPolicy": {"enabled": True, "clients": []}})["NetworkPolicy"]
    assert [rule["ports"] for rule in policy["spec"]["ingress"]] == [[{"port": 9150}]]


def test_a_pod_has_no_privileges() -> None:
    pod = pod_of(render({}))
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["containers"][0]["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ({"memoryMiB": "1Gi"}, "memoryMiB"),
        ({"memoryMB": 512}, "memoryMB"),
        ({"replicaCount": -1}, "replicaCount"),
        ({"memoryMiB": 8, "maxItemMiB": 5}, "maxItemMiB"),
        ({"extraArgs": ["-m", "4096"]}, "extraArgs"),
        ({"warmFrom": "memcached:11211"}, "warmFrom"),
        ({"warmFrom": ["a:11211 b:11211"]}, "warmFrom"),
        ({"warmUntil": "2 weeks"}, "warmUntil"),
        ({"http": {"port": 11211}}, "http.port"),
        ({"tls": {"enabled": True}}, "existingSecret"),
        ({"tls": {"verifyClients": True}}, "tls.enabled"),
        ({"auth": {**AUTH, "mode": "plain"}}, "mode"),
        ({"memoryMiB": 4096, "persistence": {"enabled": True}}, "persistence.sizeGiB"),
        ({"podSecurityContext": {"runAsUser": 0}}, "runAsUser"),
    ],
)
def test_a_bad_value_is_refused_by_name(values: Tree, name: str) -> None:
    with pytest.raises(AssertionError, match=name):
        render(values)


def test_the_chart_has_the_crates_version(program: Path) -> None:
    for chart in (CHART, package("helm", program)):
        described = yaml.safe_load(run("helm", "show", "chart", chart))
        assert (described["version"], described["appVersion"]) == (VERSION, VERSION), chart
        assert pod_of(render({}, chart))["containers"][0]["image"] == f"ebbcache:{VERSION}"
