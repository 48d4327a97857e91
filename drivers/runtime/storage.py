"""Writing files so that a failure damages nothing, and the archives of arrays that hold policies and checkpoints."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...scenarios import InputError

Arrays = dict[str, np.ndarray]
Writer = Callable[[Path], object]  # a function that writes one file, at the path that it is given
FORMAT = 4  # the version of the archives; the code that owns each part of an archive reads that part's earlier layouts


def write_together(writers: Mapping[Path, Writer | None]) -> None:
    """Write all of some files, or on failure none. A writer of None removes any file that an earlier run left.

    Each file is first written as a draft in its folder. The drafts are renamed only once all of them are complete.
    """
    drafts = {path: path.with_name(f".draft-{path.name}") for path, write in writers.items() if write}
    path = next(iter(writers))
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise OSError("it is a folder")
            if write:
                path.parent.mkdir(parents=True, exist_ok=True)
                write(drafts[path])
                with drafts[path].open("rb+") as file:
                    os.fsync(file.fileno())
        for path in writers:
            if path in drafts:
                drafts[path].replace(path)
            else:
                path.unlink(missing_ok=True)
    except OSError as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error  # writers may nest this call
        raise OSError(f"{path} cannot be written ({cause.strerror or cause}); earlier files are unchanged") from cause
    finally:
        for draft in drafts.values():
            if draft.is_file():
                draft.unlink()


def text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text, encoding="utf-8")


def archive_writer(kind: str, arrays: Arrays) -> Writer:
    """Return a writer of an .npz archive. `kind` says what the archive holds, such as "policy" or "checkpoint"."""

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, kind=kind, format=FORMAT, entries=len(arrays), **arrays)

    return write


def read_archive(path: Path, kind: str) -> Arrays:
    """Return the arrays of an archive. Refuse one that is damaged, of another kind, or from a later release."""
    if not path.exists():
        raise InputError(f"{path}: there is no such {kind}; check the path")
    with refusing_damage(path, kind):
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        stored_kind, version = arrays.pop("kind"), arrays.pop("format")
        if stored_kind == kind and version > FORMAT:
            raise InputError(f"{path} has format {version}, from a later release; upgrade hedgetree")
        # Damage to a zip file's directory can hide arrays, so archives record their number from format 4 on.
        entries = arrays.pop("entries") if version >= 4 else len(arrays)
        if stored_kind != kind or entries != len(arrays):
            raise KeyError(kind)
    return arrays


@contextmanager
def refusing_damage(path: Path | None, kind: str) -> Iterator[None]:
    """Turn any failure to make sense of a stored file into an error that says the file is damaged."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a flipped bit can make zipfile or NumPy raise nearly any kind of error
        raise InputError(f"{path} is not a hedgetree {kind}, or is damaged; solve again to write one") from error


def under(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays with each name changed to "prefix/name", so that several parts can share an archive."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays that `under` gave this prefix, with their original names."""
    return {name.removeprefix(f"{prefix}/"): a for name, a in arrays.items() if name.startswith(f"{prefix}/")}


def check_folder(folder: Path) -> None:
    """Refuse an output folder that a file is in the way of, so that a long run does not fail at its end."""
    if blocker := next((path for path in (folder, *folder.parents) if path.exists() and not path.is_dir()), None):
        raise InputError(f"{blocker} is a file, where a folder is needed; name another")
