"""The places of a GeoJSON or KML file, as the records of a site list."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from enaam.model.errors import InputError
from enaam.scenario.notices import Findings, count
from enaam.scenario.readers.text import MAX_JSON_BYTES, read_json, read_text

Record = dict[str, str]


class _NoDoctype(ElementTree.TreeBuilder):
    """Refuses a DOCTYPE. A search of the text would also find those in the HTML of descriptions."""

    def doctype(self, *_: object) -> None:
        raise ValueError("it has a DOCTYPE")


def geojson_records(path: Path, encoding: str | None, findings: Findings) -> list[Record]:
    """Each feature's properties and position. Its own id is under the heading ""."""
    document = read_json(path, encoding, findings)
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list):
        raise InputError(f"{path} has no `features`. Export a GeoJSON FeatureCollection.")
    return [_feature(f, f"{path}, feature {n}") for n, f in enumerate(features, 1)]


def kml_records(path: Path, encoding: str | None, findings: Findings) -> list[Record]:
    """The name, position and extended data of each placemark that has a point."""
    text = read_text(path, MAX_JSON_BYTES, encoding, findings)
    try:
        root = ElementTree.fromstring(text.lstrip(), ElementTree.XMLParser(target=_NoDoctype()))
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{path} is no usable KML: {error}. Export it again.") from None
    marks = root.findall(".//{*}Placemark")
    records = [record for mark in marks if (record := _placemark(mark))]
    if not records:
        raise InputError(f"{path} has no KML placemark with a point. Export the sites as points.")
    if others := len(marks) - len(records):
        findings.notices.append(
            f"{path.name}: left out {count(others, 'placemark')} with no point."
        )
    return records


def _feature(feature: Any, place: str) -> Record:
    try:
        geometry = feature["geometry"]
        points = [geometry["coordinates"]]
        if geometry["type"] == "Polygon":  # A square of a grid stands for a site at its centre.
            points = geometry["coordinates"][0][:-1]
        lon, lat = (sum(float(p[axis]) for p in points) / len(points) for axis in (0, 1))
        values = {**(feature.get("properties") or {}), "lat": lat, "lon": lon}
    except (KeyError, IndexError, TypeError, ValueError, ArithmeticError):
        raise InputError(f"{place} is not a Point or a Polygon. Give it a position.") from None
    values[""] = feature.get("id")
    return {name: _text(value) for name, value in values.items() if value is not None}


def _text(value: Any) -> str:
    text = "|".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
    return text.encode(errors="replace").decode()


def _placemark(mark: ElementTree.Element) -> Record:
    if not (point := mark.findtext(".//{*}Point/{*}coordinates", "").strip()):
        return {}
    lon, lat, *_ = (*point.split(","), "")
    record = {"name": mark.findtext("{*}name", "").strip()}
    for each in mark.iterfind(".//{*}Data"):
        record[each.get("name", "")] = each.findtext("{*}value", "")
    record |= {each.get("name", ""): each.text or "" for each in mark.iterfind(".//{*}SimpleData")}
    return {name: cell for name, cell in record.items() if cell} | {"lat": lat, "lon": lon}
