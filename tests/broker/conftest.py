import pytest

from enaam.broker.client import dialer
from enaam.broker.client.fallback import PublicLink
from enaam.broker.client.link import FastLink


@pytest.fixture(params=[FastLink, PublicLink], ids=["fast", "public"])
def each_link(request, monkeypatch):
    """Runs a test once on each kind of link."""
    monkeypatch.setattr(dialer, "link_type", lambda: request.param)
