import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from brokers import until
from support import enaam

from enaam.broker.client.access import BrokerAccess
from enaam.broker.client.mqtt import check_reachable
from enaam.broker.server.embedded import EmbeddedBroker
from enaam.model.errors import InputError

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@contextmanager
def foreground(tmp_path, **variables):
    """`enaam broker` with no virtual environment on PATH, and its URL."""
    with subprocess.Popen(
        [sys.executable, "-m", "enaam", "broker", "--port", "0"],
        env={"PATH": os.defpath, "TMPDIR": str(tmp_path), **variables},
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process, re.search(r"mqtt://[\d.]+:\d+", process.stdout.readline())[0]
        finally:
            process.kill()


def runs(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def children(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def listening_hosts(pid):
    sockets = {str(fd.readlink()) for fd in Path(f"/proc/{pid}/fd").iterdir()}
    tables = Path(f"/proc/{pid}/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()]
    return {r[1].split(":")[0] for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in sockets}


@linux_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_no_process_or_folder_outlives_the_parent(number, tmp_path):
    with foreground(tmp_path) as (process, url):
        await check_reachable(BrokerAccess.resolve(url, {}))
        started = children(process.pid)
        assert started and os.listdir(tmp_path)  # noqa: PTH208
        assert process.pid not in {os.getpgid(int(pid)) for pid in started}
        os.killpg(process.pid, number)
        assert process.wait(20) == (-number if number == signal.SIGKILL else 0)
        await until(lambda: not any(map(runs, started)) and not any(tmp_path.iterdir()))


@linux_only
async def test_every_listener_is_on_loopback():
    async with EmbeddedBroker(port=0) as broker:
        assert listening_hosts(broker.pid) == {"0100007F"}


async def test_a_busy_port_is_one_message():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        done = enaam("broker", "--port", port)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert f"port {port} on 127.0.0.1 is in use" in done.stderr


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
@pytest.mark.parametrize("login", [None, ("me", "")])
def test_it_refuses_to_listen_beyond_loopback_without_credentials(host, login):
    # Only constructed, never entered: nothing is bound even if the guard breaks.
    with pytest.raises(InputError, match="without credentials"):
        EmbeddedBroker(0, host, login=login)


async def test_with_a_login_nobody_else_gets_in(tmp_path):
    login = {"ENAAM_MQTT_USER": "me", "ENAAM_MQTT_PASSWORD": '$p"ä\\ss'}
    with foreground(tmp_path, **login) as (_, url):
        await check_reachable(BrokerAccess.resolve(url, login))
        with pytest.raises(InputError, match="refused anonymous access"):
            await check_reachable(BrokerAccess.resolve(url, {}))
        with pytest.raises(InputError, match="refused the credentials of 'me'"):
            await check_reachable(BrokerAccess.resolve(url, login | {"ENAAM_MQTT_PASSWORD": "x"}))
