"""Unpickle an untrusted file without running its code or allocating unbounded memory."""

import io
import pickle
import pickletools
import re
from collections.abc import Callable, Mapping
from datetime import timedelta, timezone
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from isoate.exceptions import StorageError

# The types that row labels may have. Their constructors have no side effects, and allocate no more
# than their arguments take.
_VALUES = {
    "builtins": {"complex"},
    "datetime": {"date", "datetime", "time", "timedelta", "timezone"},
    "decimal": {"Decimal"},
    "uuid": {"UUID"},
    "pandas": {"Interval"},
    "pandas._libs.interval": {"Interval"},
    "pandas._libs.tslibs.nattype": {"_nat_unpickle", "__nat_unpickle"},
    "pandas._libs.tslibs.timedeltas": {"_timedelta_unpickle"},
    "pandas._libs.tslibs.timestamps": {"_unpickle_timestamp"},
}

# The most that content may expand by repeated references. Our own files repeat only short values.
_MOST_REPEATS = 8
# Such as int64 or datetime64[ns]. It excludes U999999 and 9999f8, which set the size of an item.
_PLAIN_DTYPE = re.compile(r"([A-Za-z_]+\d{0,3}([\[(<].*)?)?")


def _built_from(kind: type, *allowed: type) -> Callable[..., Any]:
    """Return a constructor that accepts only some types: ``bytearray(10**12)`` must not run."""

    def build(*arguments: Any) -> Any:
        if not all(type(each) in allowed for each in arguments):
            raise _too_large()
        return kind(*arguments)

    return build


def _zone(key: str, *_: Any) -> ZoneInfo:
    """Replace the functions by which zoneinfo and pytz restore a named time zone."""
    return ZoneInfo(key)


def _zone_reader(owner: Any, name: str) -> Callable[..., ZoneInfo]:
    """Replace getattr, which pickle uses to find ZoneInfo._unpickle. Refuse any other use."""
    if owner is not _zone or name != "_unpickle":
        raise _not_allowed("builtins.getattr")
    return _zone


_BUILDERS: dict[tuple[str, str], Callable[..., Any]] = {
    ("builtins", "getattr"): _zone_reader,
    ("zoneinfo", "ZoneInfo"): _zone,
    ("pytz", "_p"): _zone,
    ("pytz", "_UTC"): lambda: timezone.utc,
    ("pytz", "FixedOffset"): lambda minutes: timezone(timedelta(minutes=minutes)),
    ("builtins", "bytearray"): _built_from(bytearray, bytes),
    ("builtins", "frozenset"): _built_from(frozenset, list),
    ("builtins", "set"): _built_from(set, list),
    ("fractions", "Fraction"): _built_from(Fraction, int),
}


class _Saved:
    """A placeholder for one of our classes, so that a file cannot call or change the real one."""

    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle._Unpickler):
    """Restricts the pure-Python unpickler, since the C one has no hook for the BUILD opcode."""

    def __init__(self, content: bytes, stand_ins: Mapping[str, type]) -> None:
        super().__init__(io.BytesIO(content), fix_imports=False)
        self._stand_ins = stand_ins

    def _set_state(self: Any) -> None:
        # State set on a global object, such as a class or pd.NaT, would persist after loading.
        if not isinstance(self.stack[-2], _Saved | UUID):
            raise StorageError(
                "This file sets the state of something that is no result. Pass trusted=True only "
                "if you trust its author."
            )
        self.load_build()

    dispatch = pickle._Unpickler.dispatch | {pickle.BUILD[0]: _set_state}

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "isoate" and name in self._stand_ins:
            return self._stand_ins[name]
        if (module, name) in _BUILDERS:
            return _BUILDERS[module, name]
        if name in _VALUES.get(module, ()):
            return super().find_class(module, name)
        if module.partition(".")[0] == "isoate":
            raise StorageError(
                f"This file holds a {name}, which is no result that this release knows. Open a "
                "model or a table with pickle. If a newer isoate saved it, upgrade to open it."
            )
        raise _not_allowed(f"{module}.{name}")


def loads(content: bytes, classes: Mapping[str, type]) -> Any:
    """Unpickle an object of one of some classes, which are given by name."""
    stand_ins = {name: type(name, (_Saved,), {}) for name in classes}
    found = _unpickled(content, stand_ins)
    name = next((name for name, kind in stand_ins.items() if type(found) is kind), None)
    if name is None:
        return found
    state = found.state
    if type(state) is not dict:
        raise StorageError("This saved result is damaged: it holds no estimates.")
    _check_size(state, len(content))

    def read_content(inner: bytes) -> Any:
        values = _unpickled(inner, {})
        _check_size(values, len(content))
        return values

    loaded: Any = object.__new__(classes[name])
    loaded.__setstate__(state, read_content)
    return loaded


def _unpickled(content: bytes, stand_ins: Mapping[str, type]) -> Any:
    # The unpickler allocates for any length or memo index that a file states. pickletools rejects
    # lengths beyond the file's end, and this loop checks the indices and frames.
    for opcode, argument, _ in pickletools.genops(content):
        if opcode.name.endswith(("PUT", "FRAME")) and int(argument or 0) > len(content):
            raise _too_large()
    return _Unpickler(content, stand_ins).load()


def _check_size(saved: Any, n_bytes: int) -> None:
    """Refuse content that would grow far beyond its file when it is read."""
    room = _MOST_REPEATS * n_bytes
    waiting = [(None, saved)]
    while waiting:
        key, value = waiting.pop()
        if isinstance(value, dict):
            # The labels of all the rows given may be a range, which is never written out.
            if "range" in value and key != "given":
                room -= len(range(*value["range"]))
            dtype = value.get("dtype", "")
            if not isinstance(dtype, str) or not _PLAIN_DTYPE.fullmatch(dtype):
                raise _too_large()
            waiting += value.items()
        elif isinstance(value, list | tuple | set | frozenset):
            waiting += ((None, each) for each in value)
        if isinstance(value, dict | list | tuple | set | frozenset | bytes | bytearray):
            room -= len(value)
        if room < 0:
            raise _too_large()


def _too_large() -> StorageError:
    return StorageError("This file is damaged: it asks for more memory than it holds.")


def _not_allowed(name: str) -> StorageError:
    return StorageError(
        "With trusted=False a file may hold only isoate's results and built-in values; this one "
        f"names {name}. Pass trusted=True only if you trust its author."
    )
