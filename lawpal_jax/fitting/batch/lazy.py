"""Mappings whose values are made only when they are asked for, as a batch may have a million."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

Value = TypeVar("Value")


class LazyByLabel(Mapping[str, Value]):
    """A mapping that calls ``make`` with a label's index in ``labels``, at every look-up."""

    def __init__(self, labels: Sequence[str], make: Callable[[int], Value]) -> None:
        self.labels, self._make = labels, make

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self.labels)}

    def __getitem__(self, label: str) -> Value:
        return self._make(self._rows[label])

    def __contains__(self, label: object) -> bool:
        return label in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)


class LazyDictField:
    """A dataclass field that takes any mapping, and turns it into a plain dict when first read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: Mapping[str, Any]) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, _: type) -> dict[str, Any]:
        if instance is None:  # This tells dataclasses that the field has no default.
            raise AttributeError(self._name)
        if not isinstance(value := vars(instance)[self._name], dict):
            value = vars(instance)[self._name] = dict(value)
        return value
