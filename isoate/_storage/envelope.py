"""The container of a saved object: its format version, its content as bytes, and a checksum."""

import hashlib
import pickle
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from isoate._storage import version2, version3, version4
from isoate._storage.plain import from_plain, to_plain
from isoate._util.files import write_whole
from isoate._util.types import File
from isoate._version import __version__
from isoate.exceptions import StorageError

FORMAT_VERSION = 5

Content = dict[str, Any]
_Read = TypeVar("_Read")


def seal(content: Content) -> dict[str, Any]:
    """Return an object's pickle state: built-in values only, with a version and a checksum."""
    payload = pickle.dumps(to_plain(content), protocol=4)
    state = {"format_version": FORMAT_VERSION, "isoate_version": __version__, "content": payload}
    return {**state, "sha256": _checksum(state)}


def unseal(
    state: Any,
    from_version1: Callable[[Any], Content],
    read: Callable[[Content], _Read],
    loads: Callable[[bytes], Any] = pickle.loads,
) -> _Read:
    """Verify a state's checksum, upgrade it to the current format, and pass it to ``read``."""
    version = state.get("format_version") if isinstance(state, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StorageError(
            f"This result was saved in format version {version} by a newer isoate "
            f"({state.get('isoate_version')}), or is damaged; isoate {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade isoate to open it."
        )
    try:
        if version in (2, 3, 4, 5):
            if state["sha256"] != _checksum(state):
                raise ValueError("its checksum does not match")
            content = from_plain(loads(state["content"]))
        else:
            content = from_version1(state)
            version = 2
        for upgrade in (version2.upgraded, version3.upgraded, version4.upgraded)[version - 2 :]:
            content = upgrade(content)
        return read(content)
    except StorageError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(
            f"This saved result is damaged ({type(error).__name__}: {error}). Fit and save again."
        ) from None


def write(saved: object, fname: File) -> None:
    """Pickle an object to a file, whole or not at all."""
    content = pickle.dumps(saved, protocol=4)
    if isinstance(fname, str | PathLike):
        write_whole(fname, content)
    else:
        fname.write(content)


def read_file(fname: File, loads: Callable[[bytes], Any] = pickle.loads) -> Any:
    """Unpickle a file, and say what is wrong with one that does not open."""
    if isinstance(fname, str | PathLike):
        name, content = str(fname), Path(fname).expanduser().read_bytes()
    else:
        name, content = "The file", fname.read()
    try:
        return loads(content)
    except StorageError:
        raise
    except Exception as error:  # a damaged pickle can raise almost anything
        if isinstance(error, AttributeError | ImportError) and content.startswith(b"\x80"):
            raise StorageError(
                f"{name} is damaged, or names something that is not installed ({error}). If a "
                "newer isoate saved it, upgrade to open it."
            ) from None
        raise StorageError(f"{name} is not a saved result, or is damaged: {error}.") from None


def _checksum(state: dict[str, Any]) -> str:
    digest = hashlib.sha256(state["isoate_version"].encode())
    digest.update(state["content"])
    return digest.hexdigest()
