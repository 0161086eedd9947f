"""`einkorn run` and `einkorn call` on a cluster."""

import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

import postgres
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosting import Run

APP = """
import os
import einkorn as ek

@ek.grain
class Clicker:
    count: int = 0

    async def click(self, by: int) -> list[int]:
        self.count += by
        return [self.count, os.getpid()]
"""
KEYS = range(12)


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EINKORN_STORE", postgres.shared().url())
    Path("app.py").write_text(APP)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_sigterm_hands_a_nodes_grains_over_at_once(einkorn, monkeypatch):
    def click_all(by):
        return [einkorn.json("call", "Clicker", key, "--id", "click", by) for key in KEYS]

    monkeypatch.setenv("EINKORN_DEAD_AFTER", "10m")  # so only a drain can free them in time
    port = free_port()
    with Run("app.py", "--listen", f"127.0.0.1:{port}", "--advertise", f"localhost:{port}") as one:
        one.expect("Hosting")
        socket.create_connection(("127.0.0.1", port)).close()
        assert click_all(1) == [[1, one.process.pid]] * len(KEYS)
        with Run("app.py") as two:
            two.expect("Hosting")
            one.stop()
            assert click_all(1) == [[2, two.process.pid]] * len(KEYS)
            two.stop()
    assert "einkorn run" in einkorn.mistake("call", "Clicker", "a", "click", 1)


def make_certificates(folder):
    """One that is its own authority."""
    key, name = Ed25519PrivateKey.generate(), x509.Name.from_rfc4514_string("CN=test")
    now, day, pem = datetime.now(UTC), timedelta(days=1), serialization.Encoding.PEM
    signed = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    folder.mkdir()
    for file in ("ca.pem", "node.pem"):
        (folder / file).write_bytes(signed.sign(key, None).public_bytes(pem))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "node.key").write_bytes(key.private_bytes(pem, *plain))


def test_a_node_with_certificates_answers_only_a_call_that_has_them(einkorn):
    make_certificates(Path("certs"))
    call = ("call", "Clicker", "a", "click", 1)
    with Run("app.py", "--tls", "certs") as node:
        node.expect("Hosting")
        assert "tls" in einkorn.mistake(*call).lower()
        assert "ca.pem" in einkorn.mistake(*call, "--tls", "nowhere", status=2)
        assert einkorn.json(*call, "--tls", "certs") == [1, node.process.pid]
        node.stop()


@pytest.mark.parametrize(
    ("words", "why"),
    [
        (["--listen", "nowhere"], "nowhere"),
        (["--tls", "certs"], "ca.pem"),
        (["--listen", "127.0.0.1:0", "--store", "data"], "only for a store at a postgresql:// URL"),
    ],
)
def test_a_cluster_setting_that_cannot_work_gets_one_line(einkorn, words, why):
    with Run("app.py", *words) as node:
        assert node.wait() in (1, 2)
    [line] = node.lines
    assert why in line
