"""The error and the warning for a user's input, helpers for their wording, and checks of sizes and names."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

MAX_ASSETS = 2_000
MAX_PERIODS = 600
MAX_NODES = 2_000_000
MAX_RETURNS = 50_000_000  # nodes or outcomes, times assets
MAX_FILE_BYTES = 200_000_000


class InputError(ValueError):
    """An error in the input, and a kind of `ValueError`. The message says where the fault is and how to correct it."""


class InputWarning(UserWarning):
    """A warning that the input is usable but doubtful, or that only a part of the input was used.

    Example:
        To turn these warnings into errors:

            import warnings

            with warnings.catch_warnings(action="error", category=InputWarning):
                period_returns(example_prices())
    """


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix `place`, such as a file's name, to the message of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 asset" or "1,200 assets"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(items: Iterable[object], most: int = 5) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def nearest(word: str, known: Iterable[str]) -> str:
    """Return advice for a mistyped name: the closest known name, or else a list of the known names."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    if close := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"did you mean '{by_lower_case[close[0]]}'?"
    return "use one of: " + some_of(names, 12)


def check_size(nodes: int, periods: int, assets: int) -> None:
    """Refuse scenarios that exceed the limits, before any memory is allocated. Pass 0 for a size that is unknown."""
    if assets > MAX_ASSETS:
        raise InputError(f"{assets:,} assets exceed the limit of {MAX_ASSETS:,}; choose fewer")
    if periods > MAX_PERIODS:
        raise InputError(f"{periods:,} periods exceed the limit of {MAX_PERIODS}; use a longer period")
    if nodes > MAX_NODES or nodes * assets > MAX_RETURNS:
        count = f"{nodes:,}" if nodes < 10**15 else f"about 10^{len(str(nodes)) - 1}"
        raise InputError(
            f"{count} nodes exceed the limit of {MAX_NODES:,} nodes, or of {MAX_RETURNS:,} nodes times "
            "assets; use fewer branches or outcomes, or a lattice in place of a tree"
        )


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would run this text as a formula."""
    return text.lstrip().startswith(("=", "+", "-", "@"))


def never_a_formula(cell: object) -> object:
    """Return a cell for a CSV file, with an apostrophe in front if a spreadsheet would run the cell as a formula."""
    is_risky = isinstance(cell, str) and is_formula(cell) and not re.fullmatch(r"[-+][\d._e]+", cell)
    return f"'{cell}" if is_risky else cell


def check_asset_names(assets: Iterable[str]) -> None:
    """Refuse names that would be ambiguous in hedgetree's files, or run as formulas in a spreadsheet."""
    seen: set[str] = set()
    for name in assets:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"asset name {name!r} is not printable text; rename it")
        if name.lower() in ("cash", "node", "parent", "period", "probability", "date"):
            raise InputError(f"asset name '{name}' is reserved for a column that hedgetree writes; rename it")
        if is_formula(name):
            raise InputError(f"asset name '{name}' would run as a formula in a spreadsheet; rename it")
        if name in seen:
            raise InputError(f"asset '{name}' appears twice; remove or rename one")
        seen.add(name)
    if not seen:
        raise InputError("there are no assets; give at least one")
