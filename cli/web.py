"""`enaam dashboard` and `enaam report`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from enaam.model.errors import InputError
from enaam.protocols.topics import ID_PATTERN

NO_LOGIN = "warning: the dashboard has no login: whoever reaches this address sees the network"


def dashboard(
    broker: Annotated[
        str, typer.Option(metavar="URL", help="mqtt://HOST or mqtts://HOST.")
    ] = "mqtt://127.0.0.1",
    network: Annotated[
        str | None, typer.Option(metavar="NAME", help="Watch this network alone.")
    ] = None,
    host: Annotated[str, typer.Option(help="IP address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="0 picks a free one. [default: 8050]")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A host name to answer to, as behind a proxy."),
    ] = None,
) -> None:
    """Watch a running network in a browser. It also serves /metrics and /healthz."""
    import asyncio
    import ipaddress
    import logging
    import os
    from contextlib import suppress

    from enaam.broker.client.access import BrokerAccess, is_loopback
    from enaam.broker.client.mqtt import check_reachable
    from enaam.web.dashboard.companion import DEFAULT_PORT, listen, url_of
    from enaam.web.dashboard.server import serve

    if network is not None and not re.fullmatch(ID_PATTERN, network):
        raise InputError("--network: give the name as it stands in the topics, after enaam/v1/.")
    if not all(re.fullmatch(r"[A-Za-z0-9._-]+", name) for name in allow_host or ()):
        raise InputError("--allow-host: give a bare name, such as enaam.example.org.")
    access, port = BrokerAccess.resolve(broker), DEFAULT_PORT if port is None else port
    try:
        listener = listen(host if host == "localhost" else str(ipaddress.ip_address(host)), port)
    except ValueError:
        raise InputError("--host: give an IP address of this machine.") from None
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}, port {port} ({os.strerror(error.errno or 0)}). "
            "Give another --port or --host."
        ) from None
    logging.basicConfig(format="%(asctime)s %(message)s")
    with listener, suppress(KeyboardInterrupt):
        asyncio.run(check_reachable(access))
        if not is_loopback(host):
            typer.echo(NO_LOGIN, err=True)
        typer.echo(f"Dashboard: {url_of(listener)}")
        asyncio.run(serve(listener, access, network, allow_host or ()))


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a run or of a comparison.")
    ],
) -> None:
    """Write DIR/report.html, one file that opens anywhere."""
    from enaam.web.report.write import write_report

    typer.echo(f"Report: {write_report(folder)}")


def offer_report(folder: Path) -> None:
    """Write the report of a run that has ended if that is quick, and else say how to."""
    import shlex

    from enaam.web.report.write import is_quick, write_report

    if is_quick(folder):
        try:
            return typer.echo(f"Report: {write_report(folder)}")
        except InputError as error:
            typer.echo(f"No report yet: {error}", err=True)
    return typer.echo(f"For a report: enaam report {shlex.quote(str(folder))}")
