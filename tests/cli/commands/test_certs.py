"""`einkorn cluster certs`. tests/grains/cluster/test_tls.py runs nodes on what it makes."""

import shutil
import ssl
import stat
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pytest


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def shake_hands_strictly(client, server):
    """With the checks that Python 3.13 turns on by default."""
    ends, (there, back) = [], (ssl.MemoryBIO(), ssl.MemoryBIO())
    for folder, answers, pipes in (client, False, (back, there)), (server, True, (there, back)):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if answers else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(f"{folder}/ca.pem")
        context.load_cert_chain(f"{folder}/node.pem", f"{folder}/node.key")
        ends.append(context.wrap_bio(*pipes, server_side=answers))
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert all(end.getpeercert() for end in ends)


def test_it_makes_an_authority_that_issues_more(einkorn):
    assert "expires on" in einkorn("cluster", "certs", "new/certs").out
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in Path("new/certs").iterdir()}
    assert sorted(modes) == ["ca.key", "ca.pem", "node.key", "node.pem"]
    assert modes["ca.key"] == modes["node.key"] == 0o600
    shake_hands_strictly("new/certs", "new/certs")

    made = einkorn.json("cluster", "certs", "second", "--authority", "new/certs", "--days", 10)
    assert sorted(made["files"]) == sorted(contents("second")) == ["ca.pem", "node.key", "node.pem"]
    assert (datetime.fromisoformat(made["expires"]) - datetime.now(UTC)).days == 9
    assert contents("second")["node.key"] != contents("new/certs")["node.key"]
    shake_hands_strictly("second", "new/certs")

    einkorn("cluster", "certs", "other")
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands_strictly("second", "other")


def test_it_says_what_a_store_needs_of_the_files_without_opening_it(einkorn):
    assert "is a folder" in einkorn("cluster", "certs", "certs", "--store", "nowhere").err
    assert Path("certs/node.pem").exists() and not Path("nowhere").exists()
    url = "postgresql:///app?host=/nowhere"
    assert "--tls more" in einkorn("cluster", "certs", "more", "--store", url).err


def test_it_never_overwrites(einkorn):
    einkorn("cluster", "certs", "certs")
    Path("certs/ca.key").unlink()
    before = contents("certs")
    assert "nothing was written" in einkorn.mistake("cluster", "certs", "certs")
    assert contents("certs") == before


def test_an_authority_that_cannot_issue_is_explained(einkorn):
    einkorn("cluster", "certs", "certs")
    issuing = "cluster", "certs", "more", "--authority", "certs"
    shutil.copy("certs/node.key", "certs/ca.key")
    assert "not the certificate's" in einkorn.mistake(*issuing)
    Path("certs/ca.key").write_text("junk")
    assert "in PEM" in einkorn.mistake(*issuing)
    Path("certs/ca.key").unlink()
    assert "lacks ca.key" in einkorn.mistake(*issuing)
    assert not Path("more").exists()


def test_without_the_extra_it_gives_the_install_line(einkorn, monkeypatch):
    monkeypatch.delitem(sys.modules, "einkorn.cli._authority", raising=False)
    monkeypatch.setitem(sys.modules, "cryptography", None)
    assert "einkorn[certs]" in einkorn.mistake("cluster", "certs", "certs")
