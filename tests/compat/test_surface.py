"""Today's commands, messages, metrics, keys and names include all those of the release."""

import json
import re
from http.client import HTTPConnection

import pytest
import support
import typer
from brokers import Authority, mosquitto
from compat.releases import FROZEN, TODAY, frozen, lacking, stage, thawed
from compat.surface import (
    as_filter,
    commands_of,
    inlined,
    metrics_of,
    narrowed,
    parameters_of,
    topics_of,
)
from paho.mqtt.client import topic_matches_sub

import enaam
from enaam.cli.main import app
from enaam.protocols.asyncapi import CHANNELS
from enaam.protocols.codec import decode, encode
from enaam.scenario.keys import Settings

SURFACE = frozen("surface.json")


def messages(name):
    return [line.split(" ", 1) for line in (FROZEN / name).read_text().splitlines()]


def test_every_command_keeps_its_arguments_flags_and_variables():
    today, problems = commands_of(typer.main.get_command(app)), []
    for name, old in SURFACE["commands"].items():
        assert name in today
        before, after = (
            dict(enumerate(each["arguments"])) | each["options"] for each in (old, today[name])
        )
        problems += [f"{name} has lost {key}" for key in before if key not in after]
        for key, facts in after.items():
            was = before.get(key, facts | {"required": False})
            if (
                facts["required"] > was["required"]
                or facts["repeats"] < was["repeats"]
                or facts["takes_value"] != was["takes_value"]
                or was["variable"] not in (None, facts["variable"])
            ):
                problems.append(f"{name} {key} was {was} and is {facts}")
    assert problems == []


def test_command_lines_of_the_release_still_parse():
    root = typer.main.get_command(app)
    for line in (FROZEN / "command-lines.txt").read_text().splitlines():
        command, words = root, line.split()
        while words and words[0] in getattr(command, "commands", {}):
            command = command.commands[words.pop(0)]
        assert command is not root, line
        assert command.make_context("enaam", words).args == [], line


def test_the_login_variables_get_into_a_broker_that_the_release_configured(release, tmp_path):
    authority, port, config = Authority(tmp_path, "own"), support.free_port(), tmp_path / "config"
    with stage(tmp_path, broker=False) as it:
        command = ("broker", "config", it.scenario, "--out", config, "--port", port)
        command += ("--cert", authority.cert, "--key", authority.key, "--client-ca", authority.ca)
        it.start(release, *command).finish()
        passwords = {path: path.read_text() for path in (config / "passwords").iterdir()}
        file = config / "passwords/site.a"
        variables = {
            "ENAAM_MQTT_USER": "site.a",
            "ENAAM_MQTT_CA_FILE": authority.ca,
            "ENAAM_MQTT_CERT_FILE": authority.cert,
            "ENAAM_MQTT_KEY_FILE": authority.key,
            "ENAAM_STATE": tmp_path / "elsewhere",
        }
        secrets = {"ENAAM_MQTT_PASSWORD_FILE": file, "ENAAM_MQTT_PASSWORD": passwords[file].strip()}
        with mosquitto(config / "mosquitto.conf", port):
            for name, secret in secrets.items():
                where = (it.scenario, "--site", "a", "--broker", f"mqtts://127.0.0.1:{port}")
                doctor = it.start(TODAY, "doctor", *where, **variables, **{name: secret})
                doctor.finish(codes=(0, 1))  # It also judges this machine's clock.
                assert re.search(r"^ok +broker", doctor.output, re.M), doctor.output
                assert re.search(r"^ok +a access", doctor.output, re.M), doctor.output
                assert str(tmp_path / "elsewhere") in doctor.output

        it.start(TODAY, *command).finish()
        assert {path: path.read_text() for path in passwords} == passwords


@pytest.mark.parametrize("topic", SURFACE["topics"])
def test_a_topic_keeps_its_fields_and_requires_no_new_one(topic):
    document = json.loads((support.ROOT / "docs/asyncapi.json").read_text())
    old, new = SURFACE["topics"][topic], topics_of(document)[topic]
    assert new["retained"] == old["retained"]
    assert narrowed(old["schema"], new["schema"], two_way=True) == []


@pytest.mark.parametrize("topic", SURFACE["topics"])
def test_what_the_release_sent_on_a_topic_decodes_whole(topic):
    kind = {as_filter(address): kind for address, kind, *_ in CHANNELS.values()}[topic]
    sent = [text for each, text in messages("messages.txt") if topic_matches_sub(topic, each)]
    assert sent
    for text in sent:
        assert lacking(json.loads(text), json.loads(encode(decode(kind, text.encode())))) == []


def get(port, route):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", route)
        answer = connection.getresponse()
        return answer.status, answer.headers.get_content_type(), answer.read().decode()
    finally:
        connection.close()


def watch_the_last_round(it, code):
    """A dashboard's port, once it has heard that round and then one malformed message."""

    def tell():
        for topic, text in messages("last-round.txt"):
            # At the speed of the recording, the sites would be stale in seconds.
            it.client.publish(topic, text.replace('"speed":400.0', '"speed":1.0'))
        it.client.publish("enaam/v1/pairs/site/a/bs/telemetry", "{")
        text = get(port, "/metrics")[2]
        return "malformed" in text and 'site="a"' in text

    dashboard = it.start(code, "dashboard", "--broker", it.url, "--port", 0)
    port = int(it.until(lambda: re.search(r"http://127.0.0.1:(\d+)\D", dashboard.output))[1])
    it.until(tell)
    return port


def test_the_dashboard_keeps_its_routes_and_makes_the_same_metrics_of_the_same_messages(tmp_path):
    with stage(tmp_path) as it:
        port = watch_the_last_round(it, TODAY)
        assert get(port, "/")[:2] == (200, "text/html")
        status, _, health = get(port, "/healthz")
        assert (status, health.strip()) == (200, "ok")
        status, kind, text = get(port, "/metrics")
        assert (status, kind) == (200, "text/plain")

    old, new = frozen("metrics.json"), metrics_of(text)
    for series in (*old.values(), *new.values()):
        if series[0] == "counter":
            series[1] = series[1] > 0
    assert lacking(old, new) == []


def test_every_scenario_key_takes_what_it_took():
    schema = Settings.model_json_schema()
    assert narrowed(SURFACE["scenario"], inlined(schema, schema), two_way=False) == []


def test_every_driver_option_and_site_column_is_still_understood(tmp_path):
    folder = thawed("every-driver", tmp_path)
    Authority(folder, "device")
    (folder / "password").write_text("secret\n")
    scenario = folder / "scenario.toml"

    def notices():
        done = support.enaam("check", scenario)
        assert done.returncode == 0, done.stderr
        assert "Hill_top-16ef832f" in done.stdout
        return done.stdout.partition("Notices:")[2]

    columns = (folder / "sites.csv").read_text().splitlines()[0].split(",")[3:]
    doubts = notices()
    assert not re.search("|".join(["equipment", *(f"'{name}'" for name in columns)]), doubts)

    # Neither kind of mistake stops the command, so show that these notices would tell of one.
    scenario.write_text(scenario.read_text().replace("meter_unit", "metre_unit"))
    (folder / "sites.csv").write_text((folder / "sites.csv").read_text().replace("never_", "no_"))
    doubts = notices()
    assert "equipment" in doubts
    assert "'no_sleeps'" in doubts


def test_the_python_api_keeps_its_names_and_parameters():
    python = SURFACE["python"]
    assert set(python["names"]) <= set(enaam.__all__)
    assert all(isinstance(getattr(enaam, name).__name__, str) for name in python["names"])
    for name, default in python["policy_defaults"].items():
        assert getattr(enaam.Policy, name) == default
    for name, old in python["parameters"].items():
        function = enaam
        for part in name.split("."):
            function = getattr(function, part)
        new = parameters_of(function)
        in_order = [each for each in old if each[1] != "KEYWORD_ONLY"]
        assert new[: len(in_order)] == in_order, name
        assert [each for each in old if each not in new] == [], name
        assert [each for each in new if each not in old and each[2] == "required"] == [], name
