"""Open a saved result without running any code that the file chooses."""

import io
import pickle
from collections.abc import Mapping
from typing import Any

from isoate.exceptions import StorageError

# Values that labels can be, and that pickle builds by name. None has an effect beyond itself.
_VALUES = {
    "builtins": {"bytearray", "complex", "frozenset", "range", "set"},
    "datetime": {"date", "datetime", "time", "timedelta", "timezone"},
    "decimal": {"Decimal"},
    "uuid": {"UUID"},
}


class _Saved:
    """Stands for one of our classes, so that the file can neither call nor change the real one."""

    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, stand_ins: Mapping[str, type]) -> None:
        super().__init__(io.BytesIO(content), fix_imports=False)
        self._stand_ins = stand_ins

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "isoate" and name in self._stand_ins:
            return self._stand_ins[name]
        if name in _VALUES.get(module, ()):
            return super().find_class(module, name)
        raise StorageError(
            f"With trusted=False a file may hold only isoate's results and built-in values; this "
            f"one names {module}.{name}. Leave trusted=False out only if you trust its author."
        )


def loads(content: bytes, classes: Mapping[str, type]) -> Any:
    """Unpickle an object of one of some classes, which are given by name."""
    stand_ins = {name: type(name, (_Saved,), {}) for name in classes}
    found = _Unpickler(content, stand_ins).load()
    name = next((name for name, kind in stand_ins.items() if type(found) is kind), None)
    if name is None:
        return found
    if type(state := found.state) is not dict:
        raise StorageError("This saved result is damaged: it holds no estimates.")
    if "content" in state:  # a second pickle: once it has passed here, it is safe to read again
        _Unpickler(state["content"], {}).load()
    loaded: Any = object.__new__(classes[name])
    loaded.__setstate__(state)
    return loaded
