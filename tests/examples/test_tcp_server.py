import os
import re
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "tcp_server.py"


@pytest.fixture
def server():
    command = [sys.executable, EXAMPLE]
    # A shell's background job inherits SIGINT as ignored, and the example ends on Ctrl-C.
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process, int(process.stdout.readline().split()[-1])
        finally:
            process.kill()


def echo(port, data=b"hello"):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as peer:
        peer.sendall(data)
        peer.shutdown(socket.SHUT_WR)
        # Reading to the end waits for the flow to be dissolved.
        return b"".join(iter(lambda: peer.recv(4096), b""))


def usage(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    kilobytes = int(re.search(r"RssAnon:\s*(\d+)", status)[1])
    return kilobytes, len(os.listdir(f"/proc/{process.pid}/fd"))


def test_memory_and_descriptors_stay_level_over_ten_thousand_connections(server):
    process, port = server
    for _ in range(1_000):
        assert echo(port) == b"hello"
    memory, descriptors = usage(process)
    for _ in range(9_000):
        assert echo(port) == b"hello"
    assert usage(process)[0] - memory < 1024
    assert usage(process)[1] == descriptors
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=30)[0] == "10000 connections served, 50000 bytes echoed\n"


def test_a_peer_that_resets_or_stays_silent_harms_nobody(server):
    process, port = server
    with socket.create_connection(("127.0.0.1", port)) as silent:
        with socket.create_connection(("127.0.0.1", port)) as rude:
            rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        assert echo(port) == b"hello"
        process.send_signal(signal.SIGINT)
        assert silent.recv(1) == b""
    assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == 0
