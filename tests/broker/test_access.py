import shlex

import pytest
from brokers import Authority

from enaam.broker.client.access import BrokerAccess
from enaam.model.errors import InputError


def test_a_list_of_urls_gets_default_ports_and_survives_a_round_trip():
    access = BrokerAccess.resolve("mqtts://a%40b@localhost, mqtts://[::1]:9/", {})
    assert access.addresses == (("localhost", 8883), ("::1", 9))
    assert (access.tls, access.user) == (True, "a@b")
    assert BrokerAccess.resolve(access.url, {}) == access


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://me:hunter2@localhost",
        "me:hunter2@localhost",
        "mqtt://me:hunter2/x@localhost",
        "mqtt://me:hunter2,x@localhost",
        "mqtt://me:1,hunter2@localhost",
        "mqtt://localhost?password=hunter2",
        "mqtt://me:hunter2",
    ],
)
def test_a_password_in_a_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        BrokerAccess.resolve(url, {})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        *("", "localhost", "http://localhost", "mqtt://", "mqtt://a b", "mqtt://a..b"),
        *("mqtt://localhost:0", "mqtt://localhost:70000", "mqtt://[::1", "mqtt://a,mqtts://b"),
    ],
)
def test_a_bad_url_is_one_message(url):
    with pytest.raises(InputError, match="broker URL"):
        BrokerAccess.resolve(url, {})


@pytest.mark.parametrize("source", ["PASSWORD", "PASSWORD_FILE"])
def test_a_password_is_read_but_never_shown(source, tmp_path):
    file = tmp_path / "my password"
    file.write_bytes(b"\xef\xbb\xbfhunter2\r\n")
    value = {"PASSWORD": "hunter2", "PASSWORD_FILE": str(file)}[source]
    access = BrokerAccess.resolve("mqtt://me@localhost", {f"ENAAM_MQTT_{source}": value})
    line = access.mosquitto_sub("enaam/#")
    assert access.password == "hunter2"
    assert "hunter2" not in f"{access!r} {access.url} {line}"
    assert {"me", "enaam/#", "-P"} <= set(shlex.split(line))


def test_settings_that_would_have_no_effect_are_refused(tmp_path):
    ca = str(Authority(tmp_path, "any").ca)
    for url, variables, remedy in [
        ("mqtt://localhost", {"CA_FILE": ca}, "write mqtts://"),
        ("mqtt://localhost", {"PASSWORD": "x"}, "set ENAAM_MQTT_USER"),
        ("mqtt://me@localhost", {"PASSWORD": "x", "PASSWORD_FILE": ca}, "unset one"),
        ("mqtt://me@localhost", {"PASSWORD_FILE": ca}, "on one line"),
        ("mqtts://localhost", {"KEY_FILE": ca}, "set ENAAM_MQTT_CERT_FILE"),
        ("mqtts://localhost", {"CERT_FILE": ca}, "unencrypted key"),
        ("mqtts://localhost", {"CA_FILE": __file__}, "not a PEM certificate"),
        ("mqtts://localhost", {"CA_FILE": str(tmp_path / "none")}, "does not name a file"),
    ]:
        with pytest.raises(InputError, match=remedy):
            BrokerAccess.resolve(url, {f"ENAAM_MQTT_{k}": v for k, v in variables.items()})
