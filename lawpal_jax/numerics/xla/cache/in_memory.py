"""Compiled code in this process, kept model by model so that it can be released.

One ``jax.jit`` for all models would hold the code of each for good. Here each model has its own,
and only the models that were used last keep theirs. Beside the code lies a record of what the
user's functions computed when they were traced, by which a fit notices that one has changed.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, Protocol, TypeVar, cast
from weakref import WeakSet

import jax

from lawpal_jax.numerics.xla.cache.identity import Identity, identity_of
from lawpal_jax.shapes import PyTree

Function = TypeVar("Function", bound=Callable[..., PyTree])
Item = TypeVar("Item")


class Call(Protocol):
    """A call of a user's function: the function and its arguments' shapes. It is hashable."""

    @property
    def function(self) -> object: ...

    def identity(self) -> Identity:
        """Trace the function as it is at present, and return its digest."""


Log = dict[Call, Identity]
"""The calls of the user's functions that tracing met, each with its identity at that time."""
_log: ContextVar[Log | None] = ContextVar("log", default=None)
_trace_contexts: list[Callable[[Hashable], AbstractContextManager[None]]] = []


def note_call(describe: Callable[[], Call]) -> None:
    """Add a call of a user's function to the log, if one is being recorded."""
    if (log := _log.get()) is not None and (call := describe()) not in log:
        with _logging_to(None):
            log[call] = call.identity()


@contextmanager
def _logging_to(log: Log | None) -> Iterator[None]:
    token = _log.set(log)
    try:
        yield
    finally:
        _log.reset(token)


def allow_fresh_traces() -> bool:
    """Switch ``fresh_traces`` on, and return whether this JAX supports it.

    It must not be called while other threads are using JAX.
    """
    if not _trace_contexts and hasattr(jax, "make_user_context"):
        _trace_contexts.append(jax.make_user_context())
    return bool(_trace_contexts)


def fresh_traces() -> AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace, since the traced code may have changed."""
    return _trace_contexts[0](object()) if _trace_contexts else nullcontext()


def _identity_of_attributes(model: object) -> Identity:
    """A digest of a model's attributes, whose numbers and arrays a user can change in place."""
    attributes = getattr(model, "__dict__", None)
    return identity_of(attributes, lambda part: str(id(part)) if callable(part) else None)


class CompiledCode:
    """One model's compiled functions and other cached results, and what they were traced from."""

    def __init__(self, model: object) -> None:
        self.items: dict[Hashable, Any] = {}
        self._model, self._attributes = model, _identity_of_attributes(model)
        self._traced: set[tuple[Call, Identity]] = set()

    def get_or_build(self, key: Hashable, build: Callable[[], Item]) -> Item:
        """The item with this key, which ``build()`` makes the first time."""
        try:
            return cast(Item, self.items[key])
        except KeyError:
            return cast(Item, self.items.setdefault(key, build()))

    @contextmanager
    def recording(self) -> Iterator[Log]:
        """Record the calls of the user's functions within the block, for ``is_outdated``.

        Yields the log. Nested blocks share one, so it may hold an enclosing block's calls too.
        """
        log = _log.get()
        log = {} if log is None else log
        try:
            with _logging_to(log):
                yield log
        finally:
            self._traced.update(list(log.items()))

    def is_outdated(self) -> bool:
        """Whether an attribute, or what a recorded call computes, has changed since tracing."""
        if _identity_of_attributes(self._model) != self._attributes:
            return True
        with fresh_traces(), _logging_to(None):
            return any(call.identity() != identity for call, identity in list(self._traced))


class _RecentModels:
    """The code of the ``room`` models that were used last.

    If a model comes back after losing its code, there was too little room, so it grows by one.
    """

    def __init__(self, room: int) -> None:
        self.room, self._lock = room, threading.RLock()
        self._code: OrderedDict[object, CompiledCode] = OrderedDict()
        self._dropped: WeakSet[object] = WeakSet()

    def code_of(self, model: object) -> CompiledCode:
        with self._lock:
            if model not in self._code:
                self.room += model in self._dropped
                self._code[model] = CompiledCode(model)
            self._code.move_to_end(model)
            while len(self._code) > self.room:
                self._dropped.add(oldest := next(iter(self._code)))
                self.forget(oldest)
            return self._code[model]

    def forget(self, *models: object) -> None:
        """Release the code of these models, or of all."""
        with self._lock:
            for model in models or list(self._code):
                if (code := self._code.pop(model, None)) is not None:
                    code.items.clear()


# A model's code takes from 8 MB, for one likelihood, to some hundreds for a fit and its checks.
_recent = _RecentModels(room=8)
_without_model = CompiledCode(None)
code_of = _recent.code_of


def _model_named_by(part: object) -> object:
    return getattr(part, "_compiled_for", None)


def code_for(args: Sequence[object]) -> CompiledCode:
    """The code of the first model among the arguments, or the code that belongs to no model.

    An argument, or a node within one, names its model by the attribute ``_compiled_for``.
    """
    if args and (model := _model_named_by(args[0])) is not None:
        return code_of(model)
    parts = jax.tree.leaves(args, is_leaf=lambda part: _model_named_by(part) is not None)
    return next((code_of(model) for model in map(_model_named_by, parts) if model), _without_model)


def drop_code_if_changed(model: object) -> None:
    """Drop a model's code if an array, a variable or a helper that it reads has changed."""
    if _model_named_by(model) is not None and code_of(model).is_outdated():
        _recent.forget(model)


def forget_all() -> None:
    _recent.forget()
    _without_model.items.clear()


def jit_for_model(*static: int) -> Callable[[Function], Function]:
    """A decorator like ``jax.jit``, whose compiled code is kept and released with a model's.

    The function must be called by position, with the model among its arguments. ``static`` are the
    positions of its static arguments.
    """

    def decorate(function: Function) -> Function:
        # JAX's own caches would keep static arguments alive, so a closure holds them instead.
        def jitted(code: CompiledCode, static_args: dict[int, Hashable]) -> Callable[..., PyTree]:
            def traced(*args: PyTree) -> PyTree:
                with code.recording():
                    return function(
                        *(static_args.get(place, arg) for place, arg in enumerate(args))
                    )

            traced.__name__ = function.__name__
            return jax.jit(traced)

        @wraps(function)
        def call(*args: PyTree) -> PyTree:
            code, static_args = code_for(args), {place: args[place] for place in static}
            compiled = code.get_or_build(
                (function, *static_args.values()), lambda: jitted(code, static_args)
            )
            return compiled(
                *(None if place in static_args else arg for place, arg in enumerate(args))
            )

        return cast(Function, call)

    return decorate
