"""Where a configured broker listens, and with which certificate."""

import ipaddress
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from enaam.broker.client.access import DEFAULT_PORTS, Address
from enaam.model.errors import InputError


@dataclass(frozen=True)
class Listener:
    """The address that a broker listens on, and its TLS files if it has any.

    With `client_ca`, a client needs a certificate from that authority as well as its password.
    """

    address: Address
    cert: Path | None
    key: Path | None
    client_ca: Path | None

    @classmethod
    def checked(
        cls,
        host: str | None = None,
        port: int | None = None,
        cert: Path | None = None,
        key: Path | None = None,
        client_ca: Path | None = None,
    ) -> Self:
        """A listener from command-line options, validated. Raises `InputError`.

        The defaults are loopback, and the standard MQTT port for plain or TLS connections.
        """
        host = "127.0.0.1" if host in (None, "localhost") else str(host)
        try:
            ipaddress.ip_address(host)
        except ValueError:
            raise InputError(f"--host {host!r}: give the IP address to listen on") from None
        port = DEFAULT_PORTS["mqtts" if cert else "mqtt"] if port is None else port
        if not 0 < port <= 65535:
            raise InputError(f"--port {port}: choose one from 1 to 65535")
        if cert or key or client_ca:
            _check_certificates(cert, key, client_ca)
        files = (path and plain_path(path) for path in (cert, key, client_ca))
        return cls(Address(host, port), *files)


def plain_path(path: Path) -> Path:
    """The absolute path. It is refused if it cannot be written on one line of a configuration."""
    path = path.absolute()
    if not str(path).isprintable():
        raise InputError(f"{str(path)!r}: choose a path without control characters")
    return path


def _check_certificates(cert: Path | None, key: Path | None, client_ca: Path | None) -> None:
    if not (cert and key):
        raise InputError("TLS needs the broker's certificate and its key: give --cert and --key")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"{cert}, {key}: {error.strerror}: give a PEM certificate and its unencrypted key"
        ) from None
    try:
        if client_ca:
            context.load_verify_locations(client_ca)
    except OSError as error:
        raise InputError(f"{client_ca}: {error.strerror}: give a PEM certificate") from None
