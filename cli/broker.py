"""`enaam broker` and `enaam broker config`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from enaam.model.errors import InputError

app = typer.Typer(rich_markup_mode=None)
NO_TLS = "warning: passwords and commands will cross the network unencrypted"


class BrokerKind(StrEnum):
    """The brokers that `enaam broker config` can write a configuration for."""

    mosquitto = "mosquitto"
    nats = "nats"


@app.callback(invoke_without_command=True)
def broker(
    context: typer.Context,
    port: Annotated[int | None, typer.Option(help="0 picks a free one. [default: 1883]")] = None,
    host: Annotated[
        str | None, typer.Option(help="Address to listen on. [default: 127.0.0.1]")
    ] = None,
) -> None:
    """Run the embedded MQTT broker, or configure a production one.

    With ENAAM_MQTT_USER and ENAAM_MQTT_PASSWORD_FILE set, only that login gets in. Without
    them, the broker listens on loopback only.
    """
    if context.invoked_subcommand:
        if port is not None or host is not None:
            raise InputError("put --host and --port after `config`")
        return
    import asyncio

    asyncio.run(_serve(1883 if port is None else port, "127.0.0.1" if host is None else host))


async def _serve(port: int, host: str) -> None:
    import asyncio

    from enaam.broker.client.access import is_loopback, login_from
    from enaam.broker.server.embedded import EmbeddedBroker
    from enaam.cli.stopping import stop_event

    stop = stop_event()
    async with EmbeddedBroker(port, host, login=login_from(os.environ)) as server:
        if not is_loopback(host):
            typer.echo(f"{NO_TLS}: for TLS, see `enaam broker config --help`", err=True)
        typer.echo(f"Listening on {server.url}. Ctrl-C stops it.")
        while not stop.is_set():
            if server.pid is None:
                typer.echo("enaam: the broker's process has died", err=True)
                raise typer.Exit(1)
            await asyncio.sleep(0.1)


@app.command()
def config(
    scenario: Annotated[Path, typer.Argument(help="The network's scenario file.")],
    kind: Annotated[BrokerKind, typer.Option("--for", help="Which broker.")] = BrokerKind.mosquitto,
    out: Annotated[Path, typer.Option(help="Folder to write to.")] = Path("broker-config"),
    host: Annotated[
        str | None, typer.Option(help="IP address to listen on. [default: 127.0.0.1]")
    ] = None,
    port: Annotated[int | None, typer.Option(help="[default: 1883, or 8883 with TLS]")] = None,
    cert: Annotated[Path | None, typer.Option(help="The broker's TLS certificate (PEM).")] = None,
    key: Annotated[Path | None, typer.Option(help="The key of that certificate.")] = None,
    client_ca: Annotated[
        Path | None, typer.Option(help="Also demand client certificates from this authority.")
    ] = None,
    gateways: Annotated[
        bool, typer.Option("--gateways", help="Add an account for all of a cluster's sites.")
    ] = False,
) -> None:
    """Write a broker's configuration, with an account for each site and controller.

    Run it again after a change to the network. Existing passwords stay.
    """
    from enaam.broker.client.access import is_loopback
    from enaam.broker.server.accounts import accounts_of
    from enaam.broker.server.config import PASSWORDS, write_config
    from enaam.broker.server.listener import Listener
    from enaam.scenario.loading.clusters import pin_clusters
    from enaam.scenario.loading.network import load_network

    asked = any(value is not None for value in (host, port, cert, key, client_ca))
    listener = Listener.checked(host, port, cert, key, client_ca) if asked else None
    network = load_network(scenario)
    accounts = accounts_of(network, gateways)
    command = write_config(kind, out, accounts, listener)
    pin_clusters(network, typer.echo)
    if host and not cert and not is_loopback(host):
        typer.echo(f"{NO_TLS}: give --cert and --key, unless a VPN protects them", err=True)
    typer.echo(f"{len(accounts)} accounts. Each has its password in {out / PASSWORDS}/USER.")
    typer.echo(f"Start the broker with this command, or send SIGHUP to a running one:\n  {command}")
    if kind is BrokerKind.mosquitto and os.geteuid() == 0:
        typer.echo(f"Started as root, Mosquitto changes user: chown mosquitto {out}/mosquitto.*")
