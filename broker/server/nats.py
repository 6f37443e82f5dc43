"""The text of NATS's configuration files."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import bcrypt

from enaam.broker.client.packets import MAX_PACKET_BYTES
from enaam.broker.server.accounts import BrokerAccount
from enaam.broker.server.listener import Listener
from enaam.model.errors import InputError

MAIN = "nats.conf"
START = "nats-server -c"
# bcrypt's least cost. Generated passwords are too long to guess at any cost, and after a restart
# thousands of sites log in at once.
HASH_ROUNDS = 4
MAX_PASSWORD_BYTES = 72

TUNING = {
    # NATS always opens a port for its own protocol. -1 picks a free one.
    "host": "127.0.0.1",
    "port": -1,
    # Long and large, so that a controller that is busy planning is not disconnected.
    "write_deadline": "60s",
    "max_pending": 256 * 2**20,
    "max_payload": MAX_PACKET_BYTES,
}


def render(settings: Mapping[str, Any]) -> str:
    """Settings as the text of a NATS configuration file.

    NATS reads JSON values but not their Unicode escapes, so non-ASCII text is written as it is.
    """
    return "\n".join(
        f"{key}: {json.dumps(value, ensure_ascii=False, indent=1)}"
        for key, value in settings.items()
    )


def hash_password(password: str, user: str, rounds: int = HASH_ROUNDS) -> str:
    """A password's bcrypt hash. `user` is for the error if the password is too long."""
    if len(password.encode()) > MAX_PASSWORD_BYTES:
        raise InputError(f"the password of {user} is too long: use {MAX_PASSWORD_BYTES} bytes")
    return bcrypt.hashpw(password.encode(), bcrypt.gensalt(rounds, prefix=b"2a")).decode()


def server_files(folder: Path, listener: Listener) -> dict[str, str]:
    """The text of the server's own settings, by file name.

    TLS and the users have files of their own, so that a NATS cluster's nodes can include them too.
    """
    store = {"store_dir": str(folder / "store")}
    main = [
        render({"server_name": "enaam", **TUNING, "jetstream": store}),
        f'mqtt {{\n  listen: "{listener.address}"\n  include "tls.conf"\n}}',
        'include "users.conf"',
    ]
    tls: dict[str, Any] = {"cert_file": str(listener.cert), "key_file": str(listener.key)}
    if listener.client_ca:
        tls |= {"ca_file": str(listener.client_ca), "verify": True}
    return {
        MAIN: "\n".join(main),
        # The default of 2 s is short for a handshake over a slow link.
        "tls.conf": render({"tls": tls | {"timeout": 10}}) if listener.cert else "# No TLS.",
    }


def account_files(
    accounts: Sequence[BrokerAccount], passwords: Mapping[str, str]
) -> dict[str, str]:
    """The text of the users, their password hashes and their permissions, by file name."""
    users = [
        {
            "user": account.user,
            "password": hash_password(passwords[account.user], account.user),
            "allowed_connection_types": ["MQTT"],
            "permissions": {
                "publish": _permit(map(_subject, account.writes)),
                "subscribe": _permit(map(_subject, _with_parents(account.reads))),
            },
        }
        for account in accounts
    ]
    return {"users.conf": render({"authorization": {"timeout": 10, "users": users}})}


def _permit(subjects: Iterable[str]) -> dict[str, list[str]]:
    """A permission for only these subjects. With none it denies all, as `[]` would allow all."""
    allowed = list(subjects)
    return {"allow": allowed} if allowed else {"deny": [">"]}


def _with_parents(filters: Sequence[str]) -> list[str]:
    """The filters, plus `a` for each `a/#`.

    MQTT's `a/#` also matches `a`, so NATS makes two subscriptions of it, and checks both.
    """
    return [*filters, *(each.removesuffix("/#") for each in filters if each.endswith("/#"))]


def _subject(topic_filter: str) -> str:
    """An MQTT topic filter as a NATS subject."""
    return topic_filter.translate(str.maketrans("/+#", ".*>"))
