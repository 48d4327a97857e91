"""Changing the keys of a problem file from outside it, as --set and --over do."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from ...scenarios import InputError
from ...scenarios.errors import nearest
from .schema import ALTERNATIVES, HOLDINGS_KEYS, NAMED_SECTIONS, SECTIONS

Changes = Mapping[str, Any]  # new values by dotted key; the value None removes the key
_QUOTED_TEXT_OR_CHARACTER = re.compile(r"""(?:"[^"]*"|'[^']*'|.)""", re.DOTALL)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Turn the arguments of --set, such as objective.risk_aversion=3, into values by full dotted key."""
    pairs = (_split_assignment(text, "--set", "objective.risk_aversion=3") for text in settings)
    return {key: parse_value(value) for key, value in pairs}


def parse_ranges(texts: Iterable[str]) -> dict[str, list[str]]:
    """Turn the arguments of --over, such as objective.risk_aversion=2,5,10, into lists of unparsed values by key."""
    ranges: dict[str, list[str]] = {}
    for text in texts:
        key, listed = _split_assignment(text, "--over", "objective.risk_aversion=2,5,10")
        values = _split_at_commas(listed)
        if not any(values):
            raise InputError(f"--over {text}: there are no values; write such as {key}=1,2,3")
        if key in ranges:
            raise InputError(f"--over names {key} twice; list all its values at once, with commas between")
        ranges[key] = list(dict.fromkeys(values))
    for table, keys in ALTERNATIVES:
        rivals = [key for key in keys if f"{table}.{key}" in ranges]
        if len(rivals) > 1:
            raise InputError(f"--over names {' and '.join(rivals)}, which exclude each other; sweep one at a time")
    return ranges


def _split_at_commas(text: str) -> list[str]:
    """Split a text at the commas that are outside all brackets, braces and quotes."""
    values, depth = [""], 0
    for piece in _QUOTED_TEXT_OR_CHARACTER.findall(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(piece, 0)
        if piece == "," and depth == 0:
            values.append("")
        else:
            values[-1] += piece
    return [value.strip() for value in values]


def parse_value(text: str) -> Any:
    """Parse a value as TOML. What is not TOML is taken for text, since a shell removes quotes. Nothing gives None."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.strip() else None
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"[-+]?\.\d+", text.strip()):  # TOML wants a 0 before the point
            return float(text)
        flat_list = re.fullmatch(r"\[([^\[\]{}]*)\]", text.strip())
        return [parse_value(item) for item in flat_list[1].split(",") if item.strip()] if flat_list else text.strip()


def _split_assignment(text: str, flag: str, example: str) -> tuple[str, str]:
    """Split KEY=VALUE into the full dotted key and the unparsed value. `flag` and `example` are for the error."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"{flag} {text}: give a key and a value, such as {flag} {example}")
    return full_key(key.strip()), value


def full_key(key: str) -> str:
    """Check a dotted key, and return it with its table in front. Users may omit the table if only one has the key."""
    parts = [part.strip("\"'") for part in key.split(".")]
    if parts[0] in NAMED_SECTIONS:  # the names are the user's, and the schema checks the rest
        return ".".join(parts)
    if parts[0] not in SECTIONS:
        homes = [name for name, section in SECTIONS.items() if parts[0] in section.model_fields]
        if len(homes) > 1:
            raise InputError(f"several tables have '{key}'; write {' or '.join(f'{home}.{key}' for home in homes)}")
        parts = [*homes, *parts]
    known = [f"{name}.{field}" for name, section in SECTIONS.items() for field in section.model_fields]
    if ".".join(parts[:2]) not in known:
        raise InputError(f"the key '{key}' is unknown; {nearest(key, known)}")
    return ".".join(parts)


def apply_changes(tables: dict[str, Any], changes: Changes) -> dict[str, Any]:
    """Change a parsed problem file in place, and return it. The keys of `changes` must be full ones.

    Setting a key removes its alternatives. For example, setting scenarios.branching removes scenarios.periods.
    """
    for key, value in changes.items():
        path = key.split(".")
        *parents, last = path
        table = tables
        for depth, name in enumerate(parents, 1):
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                parent = ".".join(parents[:depth])
                raise InputError(f"'{key}' cannot be set, since {parent} is no table; set {parent}={{ {last} = ... }}")
        if value is None:
            table.pop(last, None)
            continue
        table[last] = value
        if path[0] == "accounts" and len(path) == 3 and last in HOLDINGS_KEYS:
            for alternative in set(HOLDINGS_KEYS) - {last}:
                table.pop(alternative, None)
        for section, keys in ALTERNATIVES:
            if section == path[0] and path[1] in keys:
                for alternative in set(keys) - {path[1]}:
                    tables[section].pop(alternative, None)
    return tables
