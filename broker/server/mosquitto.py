"""The text of Mosquitto's configuration files."""

import base64
import hashlib
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from enaam.broker.client.packets import MAX_PACKET_BYTES
from enaam.broker.server.accounts import BrokerAccount
from enaam.broker.server.listener import Listener

MAIN = "mosquitto.conf"
START = "mosquitto -c"
# The default of mosquitto_passwd. Generated passwords are too long to guess at any cost.
HASH_ITERATIONS = 101


def server_files(folder: Path, listener: Listener) -> dict[str, str]:
    """The text of the server's own settings, by file name."""
    lines = [
        "allow_anonymous false",
        f"password_file {folder / 'mosquitto.passwd'}",
        f"acl_file {folder / 'mosquitto.acl'}",
        "# Without this, a round trip takes some 90 ms longer.",
        "set_tcp_nodelay true",
        "# The default of 1,000 silently loses part of a large control round.",
        "max_queued_messages 100000",
        f"max_packet_size {MAX_PACKET_BYTES}",
        f"listener {listener.address.port} {listener.address.host}",
    ]
    if listener.cert:
        lines += [f"certfile {listener.cert}", f"keyfile {listener.key}"]
    if listener.client_ca:
        lines += [f"cafile {listener.client_ca}", "require_certificate true"]
    return {MAIN: "\n".join(lines)}


def account_files(
    accounts: Sequence[BrokerAccount], passwords: Mapping[str, str]
) -> dict[str, str]:
    """The text of the access list and of the password hashes, by file name."""
    rules = []
    for account in accounts:
        rules += ["", f"user {account.user}"]
        rules += [f"topic write {topic_filter}" for topic_filter in account.writes]
        rules += [f"topic read {topic_filter}" for topic_filter in account.reads]
    logins = [f"{user}:{_hash(password)}" for user, password in passwords.items()]
    return {"mosquitto.acl": "\n".join(rules), "mosquitto.passwd": "\n".join(logins)}


def _hash(password: str) -> str:
    """Format 7 of mosquitto_passwd: PBKDF2 with SHA-512 and a salt of 12 bytes."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, HASH_ITERATIONS)
    salt_text, digest_text = (base64.b64encode(raw).decode() for raw in (salt, digest))
    return f"$7${HASH_ITERATIONS}${salt_text}${digest_text}"
