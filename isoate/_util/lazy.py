"""A mapping whose costly values are computed when they are first read."""

from collections.abc import Iterator, Mapping
from typing import Any


class Lazy(Mapping[str, Any]):
    """Holds values, or functions without arguments that give them."""

    def __init__(self, **values: Any) -> None:
        self._values = values

    def __getitem__(self, key: str) -> Any:
        if callable(value := self._values[key]):
            value = self._values[key] = value()
        return value

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def plus(self, **values: Any) -> "Lazy":
        """Return a mapping with more values, which shares what this one computes."""
        return Lazy(**{**{key: lambda key=key: self[key] for key in self}, **values})
