import json
import time

from brokers import mosquitto, until
from helpers.mast import ended, started

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.runtime.clock import Clock
from enaam.runtime.process import MANY_CONTROLLERS
from enaam.scenario.synthetic.generate import generated_scenario
from enaam.scenario.synthetic.write import write_scenario


async def test_many_live_controllers_share_one_connection_and_each_says_when_it_stops(tmp_path):
    scenario = generated_scenario(2 * MANY_CONTROLLERS, 1, 1, clusters=MANY_CONTROLLERS)
    path, clusters = write_scenario(scenario, tmp_path), list(scenario.network.clusters)
    clock, obeying, states = Clock(scenario.run.start_s, time.time(), 300), set(), {}

    def on_telemetry(delivery):
        if "command" in (telemetry := json.loads(delivery.payload)):
            obeying.add(telemetry["site"])

    def on_status(delivery):
        states[delivery.topic.split("/")[-2]] = json.loads(delivery.payload)["state"]

    with mosquitto() as broker:
        where = path, "--broker", broker.url, "--state", tmp_path / "state"
        async with MqttBus(BrokerAccess.resolve(broker.url, {}), "test") as bus:
            bus.subscribe("enaam/v1/+/site/+/bs/telemetry", on_telemetry)
            bus.subscribe("enaam/v1/+/cluster/+/status", on_status)
            with (
                started("site", *where, "--cluster", *clusters, clock=clock),
                started("controller", *where, clock=clock) as controllers,
            ):
                await until(lambda: obeying == set(scenario.network.sites), 90)
                await until(lambda: states == dict.fromkeys(clusters, "online"), 90)
                controllers.terminate()
                code, output = await ended(controllers)
                await until(lambda: states == dict.fromkeys(clusters, "offline"), 90)
    assert (code, output.count("connected to the broker")) == (0, 1)
