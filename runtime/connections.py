"""Broker connections for the actors of a live process, each with a last will."""

from contextlib import AsyncExitStack

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import MqttBus
from enaam.runtime.actor import offline
from enaam.runtime.clock import Clock


class Connections(AsyncExitStack):
    """The broker connections of a process: one for each actor, or one for all if `shared`.

    A connection has one will, so of actors that share one, only the first is shown as offline when
    the process dies. Leaving the context closes every connection.
    """

    def __init__(self, access: BrokerAccess, clock: Clock, shared: bool) -> None:
        super().__init__()
        self._access = access
        self._clock = clock
        self._shared = shared
        self.buses: list[MqttBus] = []

    async def bus_for(self, name: str, status_topic: str) -> MqttBus:
        """The bus of the actor whose status is retained on `status_topic`."""
        if not (self._shared and self.buses):
            will = status_topic, offline(self._clock, "the connection was lost")
            bus = MqttBus(self._access, f"enaam-{name}", will=will)
            self.buses.append(await self.enter_async_context(bus))
        return self.buses[-1]
