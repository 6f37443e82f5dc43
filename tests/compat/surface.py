"""Descriptions of what programs rely on, free of the names of modules and classes."""

import inspect
import re
from html import unescape

from prometheus_client.parser import text_string_to_metric_families

_PROSE = ("title", "description")
_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")


def commands_of(command, name="enaam"):
    def facts(each):
        return {
            "required": bool(each.required),
            "repeats": bool(each.multiple),
            "variable": each.envvar,
            "takes_value": not getattr(each, "is_flag", False),
        }

    kinds = [(each.param_type_name, each) for each in command.params]
    options = [each for kind, each in kinds if kind == "option"]
    found = {
        name: {
            "arguments": [facts(each) for kind, each in kinds if kind == "argument"],
            "options": {flag: facts(o) for o in options for flag in (*o.opts, *o.secondary_opts)},
        }
    }
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands_of(inner, f"{name} {word}")
    return found


def parameters_of(function):
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else each.default]
        for each in inspect.signature(function).parameters.values()
    ]


def inlined(schema, root):
    """A JSON schema with no references and no prose."""
    if isinstance(schema, list):
        return [inlined(each, root) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        target = root
        for part in schema["$ref"].split("/")[1:]:
            target = target[part]
        return inlined(target | {k: v for k, v in schema.items() if k != "$ref"}, root)
    return {
        key: inlined(value, root)
        for key, value in schema.items()
        if key != "$defs" and not (key in _PROSE and isinstance(value, str))
    }


def as_filter(address):
    return re.sub(r"\{\w+\}", "+", address)


def topics_of(document):
    found = {}
    for operation in document["operations"].values():
        channel = inlined(operation["channel"], document)
        (message,) = channel["messages"].values()
        retained = operation["bindings"]["mqtt"]["retain"]
        found[as_filter(channel["address"])] = {"retained": retained, "schema": message["payload"]}
    return found


def narrowed(old, new, two_way, place=""):
    """Where the schema `new` refuses what `old` took.

    If `two_way`, old programs also read what is written to `new`. Then no type may widen, no
    field may become optional, and leaving one out must mean what it did.
    """
    if "anyOf" in old or "anyOf" in new:
        olds, news = old.get("anyOf", [old]), new.get("anyOf", [new])
        tries = [[narrowed(each, other, two_way, place) for other in news] for each in olds]
        found = [problem for each in tries for problem in min(each, key=len)]
        if two_way and (len(olds), old.get("default")) != (len(news), new.get("default")):
            found.append(f"{place} has other types or another default")
        return found
    same = ["type", "format", "pattern", *(["default"] if two_way else [])]
    found = [f"{place} has another {key}" for key in same if old.get(key) != new.get(key)]
    for keys, sign in ((_FLOORS, 1), (_CEILINGS, -1)):
        for key in new.keys() & keys:
            if key not in old or sign * (new[key] - old[key]) > 0:
                found.append(f"{place} has a tighter {key}")
    before, after = _choices(old), _choices(new)
    if after and not (before and before <= after):
        found.append(f"{place} has lost a choice")
    before, after = set(old.get("required", ())), set(new.get("required", ()))
    found += [f"{place}.{name} is now required" for name in after - before]
    if two_way:
        found += [f"{place}.{name} is now optional" for name in before - after]
    for group in ("properties", "patternProperties"):
        for name, field in old.get(group, {}).items():
            if name in new.get(group, {}):
                found += narrowed(field, new[group][name], two_way, f"{place}.{name}")
            else:
                found.append(f"{place}.{name} is gone")
    for key in ("items", "additionalProperties"):
        if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
            found += narrowed(old[key], new[key], two_way, f"{place}[]")
    if new.get("additionalProperties") is False and "additionalProperties" not in old:
        found.append(f"{place} refuses unknown fields")
    return found


def _choices(schema):
    return {schema["const"]} if "const" in schema else set(schema.get("enum", ()))


def shape_of(value):
    """The keys and types of some JSON. A list is known by its first item."""
    if isinstance(value, dict):
        return {key: shape_of(each) for key, each in value.items()}
    if isinstance(value, list):
        return [shape_of(each) for each in value[:1]]
    return "number" if type(value) in (int, float) else type(value).__name__


def metrics_of(text):
    """Each series, as Prometheus writes it, with its type and value."""
    return {
        f"{each.name}{{{','.join(f'{k}={v}' for k, v in sorted(each.labels.items()))}}}": [
            family.type,
            each.value,
        ]
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }


def rows_of(html):
    """The cells of a report's table rows, without their labels."""
    page = re.sub(r"<script.*?</script>", "", html, flags=re.S)
    rows = (re.findall(r"<td>(.*?)</td>", row) for row in re.findall(r"<tr.*?</tr>", page, re.S))
    return [[unescape(cell) for cell in row] for row in rows if row]


def series_of(data):
    """Every list of plain values in some JSON, whatever it is called."""
    if isinstance(data, dict):
        return [series for each in data.values() for series in series_of(each)]
    if not isinstance(data, list):
        return []
    nested = any(isinstance(each, dict | list) for each in data)
    return [series for each in data for series in series_of(each)] if nested else [data]


def data_of(html):
    return re.search(r'<script id="data"[^>]*>(.*?)</script>', html, re.S)[1]
