"""Keys of a problem file that are changed from outside it, as by --set and --over."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from ...scenarios import InputError
from ...scenarios.errors import nearest
from .schema import ALTERNATIVES, SECTIONS

Changes = Mapping[str, Any]  # by dotted key; None removes the key
_ITEM = re.compile(r"""(?:"[^"]*"|'[^']*'|.)""", re.DOTALL)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """From texts such as objective.risk_aversion=3."""
    pairs = (_key_and_rest(text, "--set", "objective.risk_aversion=3") for text in settings)
    return {key: parse_value(rest) for key, rest in pairs}


def parse_ranges(texts: Iterable[str]) -> dict[str, list[str]]:
    """The values' texts by key, for a grid."""
    ranges: dict[str, list[str]] = {}
    for key, values in map(parse_range, texts):
        if key in ranges:
            raise InputError(f"--over names {key} twice; list all its values at once, with commas between")
        ranges[key] = values
    for section, keys in ALTERNATIVES:
        if len(both := [own for own in keys if f"{section}.{own}" in ranges]) > 1:
            raise InputError(f"--over names {' and '.join(both)}, which exclude each other; sweep one at a time")
    return ranges


def parse_range(text: str) -> tuple[str, list[str]]:
    """The key and the values' texts, from such as objective.risk_aversion=2,5,10. Commas in brackets stay."""
    key, rest = _key_and_rest(text, "--over", "objective.risk_aversion=2,5,10")
    values, depth = [""], 0
    for item in _ITEM.findall(rest):
        depth += (item in ("[", "{")) - (item in ("]", "}"))
        values = [*values, ""] if item == "," and not depth else [*values[:-1], values[-1] + item]
    if not any(values := [value.strip() for value in values]):
        raise InputError(f"--over {text}: there are no values; write such as {key}=1,2,3")
    return key, list(dict.fromkeys(values))


def parse_value(text: str) -> Any:
    """As TOML has it; or else text, since a shell takes quotes away; or None, if it is empty."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.strip() else None
    except tomllib.TOMLDecodeError:
        listed = re.fullmatch(r"\[([^\[\]{}]*)\]", text.strip())
        return [parse_value(item) for item in listed[1].split(",") if item.strip()] if listed else text.strip()


def _key_and_rest(text: str, flag: str, example: str) -> tuple[str, str]:
    key, equals, rest = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"{flag} {text}: give a key and a value, such as {flag} {example}")
    return ".".join(path_of(key.strip())), rest


def path_of(key: str) -> list[str]:
    """Its table and all below. The table may be left out, if only one has such a key."""
    parts = [part.strip("\"'") for part in key.split(".")]
    if parts[0] not in SECTIONS:
        homes = [name for name, section in SECTIONS.items() if parts[0] in section.model_fields]
        if len(homes) > 1:
            raise InputError(f"several tables have '{key}'; write {' or '.join(f'{home}.{key}' for home in homes)}")
        parts = [*homes, *parts]
    if parts[0] not in SECTIONS or parts[1:2] == [] or parts[1] not in SECTIONS[parts[0]].model_fields:
        known = [f"{name}.{field}" for name, section in SECTIONS.items() for field in section.model_fields]
        raise InputError(f"the key '{key}' is unknown; {nearest(key, known)}")
    return parts


def changed(tables: dict[str, Any], changes: Changes) -> dict[str, Any]:
    """In place. A key takes the place of those that it excludes, as branching does that of periods."""
    for key, value in changes.items():
        *above, last = path = path_of(key)
        table = tables
        for depth, name in enumerate(above):
            if not isinstance(table := table.setdefault(name, {}), dict):
                whole = ".".join(above[: depth + 1])
                raise InputError(f"'{key}' cannot be set, since {whole} is no table; set {whole}={{ {last} = ... }}")
        if value is None:
            table.pop(last, None)
            continue
        table[last] = value
        for section, keys in ALTERNATIVES:
            if section == path[0] and path[1] in keys:
                for other in set(keys) - {path[1]}:
                    tables[section].pop(other, None)
    return tables
