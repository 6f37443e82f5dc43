from datetime import UTC, datetime, timedelta

import pytest

from enaam.model.errors import InputError
from enaam.scenario.loading.load import load_scenario
from enaam.scenario.synthetic.write import toml_value


class Project:
    """A folder with two sites and three days of hourly traffic, of which the second is run."""

    start = datetime(2024, 6, 14, tzinfo=UTC)

    def __init__(self, folder):
        self.folder = folder
        self.write("sites.csv", "site,lat,lon\na,45.0,9.0\nb,45.002,9.0\n")
        self.table("traffic.csv", "time,a,b", lambda i, t: f"{t.isoformat()},{100.5 + i},{2 * i}")

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def table(self, name, header, row, hours=72, first=start - timedelta(1), encoding="utf-8"):
        """`row` makes a line, or None for no line, from the number and the time of an hour."""
        rows = (row(i, first + timedelta(hours=i)) for i in range(hours))
        return self.write(name, "\n".join([header, *filter(None, rows), ""]).encode(encoding))

    def toml(self, **keys):
        """None leaves out a key or a table."""
        base = {"start": self.start, "days": 1, "step_minutes": 60}
        base |= {"sites": {"file": "sites.csv"}, "traffic": {"file": "traffic.csv"}}
        for key, value in keys.items():
            base[key] = base.get(key, {}) | value if isinstance(value, dict) else value
        lines = [f"{key} = {toml_value(v)}\n" for key, v in base.items() if v is not None]
        return self.write("scenario.toml", "".join(lines))

    def load(self, **keys):
        return load_scenario(self.toml(**keys))

    def refusal(self, **keys):
        with pytest.raises(InputError) as error:
            self.load(**keys)
        return str(error.value)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
