"""Messages to bytes and back. Whatever arrives is untrusted."""

from functools import lru_cache
from typing import TypeVar, cast

from pydantic import ValidationError

from enaam.protocols.messages import Handoff, Layout, Message, Plan, Telemetry

MAX_PAYLOAD_BYTES = 16 * 1024
MAX_CLUSTER_PAYLOAD_BYTES = 1024 * 1024
_CACHED_BYTES = 512

M = TypeVar("M", bound=Message)


class Rejected(Exception):
    """A message that must be dropped. `cause` is a short word to count it under."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(f"{cause}: {detail}" if detail else cause)
        self.cause = cause


def encode(message: Message) -> bytes:
    """A message as JSON, without the fields that are None."""
    return message.__pydantic_serializer__.to_json(message, exclude_none=True)


def decode(kind: type[M], payload: bytes) -> M:
    """The message of this kind in `payload`. Raises `Rejected` for anything else."""
    # Neighbouring controllers in one process hear the same messages, which nobody can change.
    if len(payload) <= _CACHED_BYTES and (kind is Handoff or Telemetry in kind.__mro__):
        return cast(M, _decode_again(kind, payload))
    return _decode(kind, payload)


def _decode(kind: type[M], payload: bytes) -> M:
    limit = MAX_CLUSTER_PAYLOAD_BYTES if kind in (Plan, Layout) else MAX_PAYLOAD_BYTES
    if len(payload) > limit:
        raise Rejected("oversized", f"{len(payload)} bytes, limit {limit}")
    try:
        return kind.model_validate_json(payload)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        cause = "version" if first["loc"] == ("v",) else "malformed"
        place = ".".join(map(str, first["loc"]))
        raise Rejected(cause, f"{place} {first['msg']}".strip()[:200]) from None


_decode_again = lru_cache(maxsize=1024)(_decode)
