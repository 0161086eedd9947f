"""Decides where the dashboard listens, and who may look. It opens nothing.

A page from another site can make a browser send requests to a loopback port, and by rebinding
its own DNS name read the answers. It cannot change the name in the Host header, hence that check.
"""

import hmac
import re
from base64 import b64decode
from collections.abc import Iterable
from ipaddress import ip_address
from typing import NamedTuple

LOOPBACK = "127.0.0.1"
SHORTEST_TOKEN = 16

_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]*))(?::([0-9]{1,5}))?")
_TOKEN = re.compile(rf"[!-~]{{{SHORTEST_TOKEN},1024}}")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _split(authority: str) -> tuple[str, int | None]:
    """Return the host and the port. Text that is malformed has neither."""
    if (parts := _AUTHORITY.fullmatch(authority.lower())) is None:
        return "", None
    return (parts[1] or parts[2]).removesuffix("."), int(parts[3]) if parts[3] else None


def parse_address(given: object) -> Address:
    """Read an address to listen on. A port alone means loopback."""
    if not isinstance(given, str | int) or isinstance(given, bool):
        raise TypeError(f'the address must be a port or text such as "{LOOPBACK}:8765": {given!r}')
    text = str(given)
    host, port = _split(f":{text}" if text.isdigit() else text)
    if port is None or port > 65535:
        forms = f"8765, {LOOPBACK}:8765 or [::1]:8765"
        raise ValueError(f"{text!r} is no address to listen on; write it as {forms}")
    return Address(host or LOOPBACK, port)


def is_loopback(host: str) -> bool:
    return _is_numeric(host) and ip_address(host).is_loopback


def _is_numeric(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


class Access:
    def __init__(self, address: Address, local: bool, token: object, hosts: object) -> None:
        """Check the token and the host names. `local` says whether the address is loopback."""
        if token is None and not local:
            raise ValueError(
                f"{address} can be reached from other machines, so it needs a token; give one of "
                f"{SHORTEST_TOKEN} characters or more, or listen on {LOOPBACK}"
            )
        self._local = local
        self._token = None if token is None else _checked_token(token)
        self._names = {"localhost", address.host, *_checked_names(hosts)}

    def knows_host(self, header: str) -> bool:
        """Say whether a Host header is ours, at any port. A number cannot be rebound."""
        host, _ = _split(header)
        return host in self._names or (is_loopback if self._local else _is_numeric)(host)

    def admits(self, authorization: str) -> bool:
        return self._token is None or hmac.compare_digest(_secret_in(authorization), self._token)


def _checked_token(token: object) -> bytes:
    if not isinstance(token, str):
        raise TypeError(f"the token must be text, not {type(token).__name__}")
    if not _TOKEN.fullmatch(token):
        raise ValueError(
            f"the token must be {SHORTEST_TOKEN} to 1,024 ASCII characters without spaces; "
            "secrets.token_urlsafe() makes a good one"
        )
    return token.encode()


def _checked_names(hosts: object) -> list[str]:
    if isinstance(hosts, str) or not isinstance(hosts, Iterable):
        raise TypeError(f'hosts must be a list of names such as "shop.example", not {hosts!r}')
    names = []
    for given in hosts:
        name = _split(given)[0] if isinstance(given, str) else ""
        if not name:
            raise ValueError(f'{given!r} is no host name; write it as "shop.example"')
        names.append(name)
    return names


def _secret_in(authorization: str) -> bytes:
    """Return the token: a program sends it as a bearer's, and a browser as a password."""
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode()
    try:
        return b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
