"""Fetch a feed's `url`. No message shows more of it than its host, since it may hold a token."""

import json
import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from importlib import metadata
from pathlib import Path
from urllib.parse import quote, urlsplit

import requests

from enaam.model.errors import InputError
from enaam.scenario.feeds.replies import MAX_REPLY_BYTES
from enaam.scenario.keys import FeedKeys
from enaam.scenario.readers.text import read_text

SILENCE_S = 20.0
LONGEST_S = 120.0
MAX_TOKEN_BYTES = 4096
_DAYS = {"start": -1, "end": 3}


class FetchError(Exception):
    """A fetch that failed. `retry_s` is when the provider allows the next, if it says."""

    def __init__(self, why: str, retry_s: float = 0.0) -> None:
        super().__init__(why)
        self.retry_s = retry_s


def read_token(folder: Path, keys: FeedKeys) -> str | None:
    """The feed's token, if it has one. It is read for each fetch, so that it can be replaced."""
    if not keys.token_file:
        return None
    token = read_text(folder / keys.token_file, MAX_TOKEN_BYTES).strip()
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError(f"{folder / keys.token_file}: write the token alone, on one line.")
    return token


def fetch(keys: FeedKeys, token: str | None, now_s: float) -> bytes:
    """The body of a successful reply. It blocks, and follows no redirect."""
    assert keys.url
    headers = {
        "User-Agent": f"enaam/{metadata.version('enaam')}",
        "Accept": "application/json, */*;q=0.5",
    }
    if token and keys.token_header:
        headers[keys.token_header] = token
    elif token and "{token}" not in keys.url:
        headers["Authorization"] = f"Bearer {token}"
    url, host = _filled(keys.url, token or "", now_s), urlsplit(keys.url).hostname
    body, end_s = bytearray(), time.monotonic() + LONGEST_S
    try:
        with requests.get(
            url, headers=headers, timeout=SILENCE_S, stream=True, allow_redirects=False
        ) as reply:
            for chunk in reply.iter_content(1024):
                body += chunk
                if len(body) > MAX_REPLY_BYTES or time.monotonic() > end_s:
                    raise FetchError(
                        f"the reply of {host} is over {MAX_REPLY_BYTES:,} bytes or {LONGEST_S:g} s"
                    )
    except (requests.RequestException, ValueError) as error:
        raise FetchError(f"no reply from {host} ({type(error).__name__})") from None
    if reply.status_code != requests.codes.ok:
        hint = ", a redirect: give the new address" * reply.is_redirect
        retry_s = _retry_s(reply.headers.get("Retry-After", ""), bytes(body), now_s)
        raise FetchError(f"{host} answered with status {reply.status_code}{hint}", retry_s)
    return bytes(body)


def _filled(url: str, token: str, now_s: float) -> str:
    """`{start}` is yesterday's midnight in UTC and `{end}` four days later, in any format."""
    today = datetime.fromtimestamp(now_s, UTC).replace(hour=0, minute=0, second=0, microsecond=0)

    def value(match: re.Match[str]) -> str:
        if match[1] == "token":
            return quote(token, safe="")
        return quote((today + timedelta(_DAYS[match[1]])).strftime(match[2] or "%Y-%m-%dT%H:%MZ"))

    return re.sub(r"\{(token|start|end)(?::([^{}]*))?\}", value, url)


def _retry_s(header: str, body: bytes, now_s: float) -> float:
    """From `Retry-After`, in seconds or as a date, or from Forecast.Solar's `retry-at`."""
    with suppress(ValueError, OverflowError):
        return (
            now_s + int(header) if header.isdecimal() else parsedate_to_datetime(header).timestamp()
        )
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        stamp = json.loads(body)["message"]["ratelimit"]["retry-at"]
        return datetime.fromisoformat(stamp).timestamp()
    return 0.0
