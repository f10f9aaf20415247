"""Keys and certificates as OpenSSL's tool makes them, with OpenSSL as the client."""

import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

import pytest

from servers import PATIENCE_SECONDS, Server, run, wait_until

P256 = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
PSS = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest"
BOUND_PSS_KEY = (
    "-newkey rsa-pss -pkeyopt rsa_pss_keygen_md:sha384 -pkeyopt rsa_pss_keygen_mgf1_md:sha384"
    " -pkeyopt rsa_pss_keygen_saltlen:48"
)
TLS12, TLS13 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3


@dataclass
class Files:
    """An authority, and one certificate from it that both the server and the client show."""

    folder: Path

    @classmethod
    def make(cls, folder: Path, key: str, signature: str) -> "Files":
        def openssl(command: str) -> None:
            run("openssl", *command.split(), directory=folder)

        openssl(f"req -x509 {key} {signature} -nodes -subj /CN=ca -keyout ca.key -out ca.pem")
        openssl(f"req {key} -nodes -subj /CN=localhost -keyout own.key -out own.csr")
        (folder / "extensions").write_text("subjectAltName=DNS:localhost")
        issuer = f"-CA ca.pem -CAkey ca.key {signature}"
        openssl(f"x509 -req -in own.csr {issuer} -extfile extensions -out own.pem")
        return cls(folder)

    def serve(self, program: Path) -> Server:
        files = "ssl_chain_cert={0}/own.pem,ssl_key={0}/own.key,ssl_ca_cert={0}/ca.pem"
        return Server(program, "-Z", "-o", files.format(self.folder), "-o", "ssl_verify_mode=2")

    def is_served(
        self,
        server: Server,
        version: ssl.TLSVersion,
        *,
        shown: str = "own",
        server_name: str = "localhost",
    ) -> bool:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.minimum_version = context.maximum_version = version
        context.load_verify_locations(self.folder / "ca.pem")
        context.load_cert_chain(self.folder / f"{shown}.pem", self.folder / f"{shown}.key")
        with socket.create_connection(server.address, PATIENCE_SECONDS) as plain:
            try:
                with context.wrap_socket(plain, server_hostname=server_name) as connection:
                    connection.sendall(b"mn\r\n")
                    return connection.recv(100) == b"MN\r\n"
            except (ssl.SSLError, ConnectionError):
                return False


def expect_warning(capfd: pytest.CaptureFixture[str], cause: str) -> None:
    log: list[str] = []

    def is_logged() -> bool:
        log.append(capfd.readouterr().err)
        return cause in "".join(log)

    wait_until(is_logged, f"the log says {cause!r}")


@pytest.mark.parametrize(
    ("key", "signature"),
    [
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-521", "-sha512"),
        (P256, "-sha512"),
        ("-newkey ec -pkeyopt ec_paramgen_curve:P-384", "-sha512"),
        ("-newkey ed25519", ""),
        ("-newkey rsa:2048", PSS),
        # Past the 4096 bits at which some libraries stop; 8192 would take a minute to make.
        ("-newkey rsa:4352", ""),
    ],
)
def test_a_kind_of_key(program: Path, tmp_path: Path, key: str, signature: str) -> None:
    files = Files.make(tmp_path, key, signature)
    with files.serve(program) as server:
        for version in (TLS12, TLS13):
            assert files.is_served(server, version)
            assert files.is_served(server, version, shown="ca")


@pytest.mark.parametrize(("key", "signature"), [("-newkey rsa-pss", PSS), (BOUND_PSS_KEY, "")])
def test_an_rsa_pss_key_needs_tls_13(
    program: Path, tmp_path: Path, capfd: pytest.CaptureFixture[str], key: str, signature: str
) -> None:
    files = Files.make(tmp_path, key, signature)
    with files.serve(program) as server:
        assert files.is_served(server, TLS13)
        assert not files.is_served(server, TLS12)
        expect_warning(capfd, "an RSA-PSS key needs TLS 1.3")


def test_a_longer_pss_salt_is_refused_with_the_cause(
    program: Path, tmp_path: Path, capfd: pytest.CaptureFixture[str]
) -> None:
    files = Files.make(tmp_path, "-newkey rsa:2048", PSS.replace("digest", "max"))
    with files.serve(program) as server:
        assert not files.is_served(server, TLS13)
        expect_warning(capfd, "a salt that is not as long as the hash")


def test_a_port_in_the_server_name_is_refused_with_the_cause(
    program: Path, tmp_path: Path, capfd: pytest.CaptureFixture[str]
) -> None:
    files = Files.make(tmp_path, P256, "")
    with files.serve(program) as server:
        assert not files.is_served(server, TLS13, server_name="localhost:11211")
        expect_warning(capfd, "it must not hold a port")
