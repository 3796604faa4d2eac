"""Functions that are compiled once and, with a store, loaded by later processes without tracing."""

import importlib
import json
import threading
import zlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, Protocol

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from lawpal_jax.numerics.memory import current_device
from lawpal_jax.numerics.placement import full_precision, on_accelerator, working_on
from lawpal_jax.numerics.safe import in_float32
from lawpal_jax.numerics.xla.cache import in_memory
from lawpal_jax.numerics.xla.cache.identity import Identity, identity_of
from lawpal_jax.numerics.xla.cache.installation import device_of, environment
from lawpal_jax.numerics.xla.cache.store import Store
from lawpal_jax.progress import waiting
from lawpal_jax.shapes import PyTree


class Declaration(Protocol):
    """The user's code that a program runs."""

    @property
    def holder(self) -> object:
        """The object among the arguments that holds it."""

    def identity(self) -> Identity:
        """What it computes."""

    def covers(self, log: in_memory.Log) -> bool:
        """Whether the identity accounts for these calls of the user's functions."""


_stores: list[Store] = []
# Tracing holds Python's lock. In turn, one program compiles on another core while the next traces.
_TRACING = threading.RLock()
_MOST_PROGRAMS_PER_MODEL = 128


def keep_programs(store: Store) -> None:
    store.serve_jax()
    if in_memory.allow_fresh_traces():
        _stores[:] = [store]


def kept_store() -> Store | None:
    return _stores[0] if _stores else None


def forget_programs() -> None:
    """Release the compiled code that this process holds."""
    in_memory.forget_all()
    jax.clear_caches()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Hashable


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Callable[..., Any] | None = None


def _slot_for(code: in_memory.CompiledCode, *signature: Hashable) -> _Slot:
    slots = code.kept(_Slot, lambda: lru_cache(_MOST_PROGRAMS_PER_MODEL)(lambda *_: _Slot()))
    return slots(*signature)


@cache
def _quick_options() -> dict[str, Any] | None:
    """Of the options that shorten compilation on a CPU, those that this XLA knows."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def _leaf_types(leaves: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(
        (x.shape, x.dtype, getattr(x, "weak_type", False)) if hasattr(x, "shape") else type(x)
        for x in leaves
    )


def _encode_structure(tree: PyTreeDef) -> Any:
    """The structure of a result, for JSON."""
    if (node := tree.node_data()) is None:
        return None
    if not issubclass(node[0], tuple | list | dict | type(None)):
        raise TypeError(f"A result that holds a {node[0].__name__} cannot be stored.")
    keys = node[1] if node[0] is dict else None
    return node[0].__module__, node[0].__name__, keys, [*map(_encode_structure, tree.children())]


def _decode_structure(encoded: Any) -> PyTree:
    if encoded is None:
        return 0
    module, name, keys, children = encoded
    if name in ("NoneType", "dict"):
        return (
            None if keys is None else dict(zip(keys, map(_decode_structure, children), strict=True))
        )
    kind = getattr(importlib.import_module(module), name)
    return getattr(kind, "_make", kind)(map(_decode_structure, children))


def _serialise(compiled: jax.stages.Compiled) -> bytes:
    from jax.experimental.serialize_executable import serialize

    code, _, results = serialize(compiled)
    return zlib.compress(json.dumps(_encode_structure(results)).encode() + b"\n" + code, 1)


def _deserialise(stored: bytes, count: int, device: jax.Device) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    header, _, code = zlib.decompress(stored).partition(b"\n")
    if b"lapack_" in code:  # JAX finds these routines while lowering, which loading skips.
        importlib.import_module("jaxlib.cpu._lapack").initialize()
    trees = (
        jax.tree.structure(((0,) * count, {})),
        jax.tree.structure(_decode_structure(json.loads(header))),
    )
    return deserialize_and_load(code, *trees, backend=device.client, execution_devices=[device])


@dataclass(frozen=True, eq=False)
class Program:
    """Like ``jax.jit``, for calls from plain Python. Results are NumPy's."""

    function: Callable[..., PyTree]
    label: str
    """It completes "Compiling ..."."""
    static: tuple[int, ...] = ()
    declaration: Callable[..., Declaration] | None = None
    """A function of the same arguments."""
    home: Callable[..., jax.Device | None] | None = None
    """A function of the first argument: where to run, if not on the default device."""
    is_brief: bool | Callable[..., bool] = False
    """Whether it runs for less time than it compiles. The first argument may decide that."""

    def __call__(self, *args: object) -> PyTree:
        return self.given(*args)()

    def prepare(self, *args: object) -> None:
        """Compile or load what a call with these arguments would need."""
        self.given(*args)(runs=False)

    def given(self, *first: object) -> Callable[..., PyTree]:
        """The function of the other arguments. These are handed to the device once."""
        leaves, tree = jax.tree.flatten(self._wrap_static(first, 0))
        home = self.home(first[0]) if self.home else None
        device, chosen = home or current_device(), jax.default_device.value
        with jax.ensure_compile_time_eval():  # The caller may be setting up inside its own jit.
            shapes, leaves = _leaf_types(leaves), jax.device_put(leaves, device)
        by_signature: dict[Hashable, Callable[..., PyTree]] = {}

        def call(*rest: object, runs: bool = True, waits: bool = True) -> PyTree:
            """Without waiting, the results stay on the device."""
            rest_leaves, rest_tree = jax.tree.flatten(self._wrap_static(rest, len(first)))
            if (signature := (rest_tree, _leaf_types(rest_leaves))) not in by_signature:
                code = in_memory.code_for(first + rest)
                place = device, home is None and on_accelerator()
                slot = _slot_for(
                    code, self, tree, shapes, signature, place, in_float32(), bool(_stores)
                )
                with slot.lock, working_on(home or chosen):
                    if slot.compiled is None:
                        slot.compiled = self._load_or_compile(
                            code, (tree, rest_tree), [*leaves, *rest_leaves], first + rest
                        )
                by_signature[signature] = slot.compiled
            results = by_signature[signature](*leaves, *rest_leaves) if runs else None
            return jax.tree.map(np.asarray, results) if waits else results

        return call

    def _wrap_static(self, args: Sequence[Any], offset: int) -> list[PyTree]:
        return [_Static(a) if i in self.static else a for i, a in enumerate(args, offset)]

    def _compile(
        self, trees: tuple[PyTreeDef, ...], leaves: list[Any], is_brief: bool
    ) -> jax.stages.Compiled:
        def flat(*values: Any) -> PyTree:
            first, rest = jax.tree.unflatten(jax.tree_util.treedef_tuple(trees), values)
            return self.function(*(a.value if type(a) is _Static else a for a in first + rest))

        flat.__name__ = self.function.__name__
        with waiting(f"Compiling {self.label}"), full_precision():
            with _TRACING:
                lowered = jax.jit(flat).lower(*leaves)
            return lowered.compile(_quick_options() if is_brief and not on_accelerator() else None)

    def _store_key(
        self, declared: Declaration | None, trees: tuple[PyTreeDef, ...], leaves: list[Any]
    ) -> str | None:
        """None where only tracing can tell what the program is."""

        def stand_in(part: object) -> str | None:
            return declared.identity().digest if declared and part is declared.holder else None

        if declared and not declared.identity().is_certain:
            return None
        installation = environment(), device_of(current_device()), on_accelerator()
        identity = identity_of(
            [self.function, trees, repr(_leaf_types(leaves)), installation], stand_in
        )
        return identity.digest if identity.is_certain else None

    def _load_or_compile(
        self,
        code: in_memory.CompiledCode,
        trees: tuple[PyTreeDef, ...],
        leaves: list[Any],
        args: Sequence[Any],
    ) -> jax.stages.Compiled:
        declared, key = self.declaration(*args) if self.declaration else None, None
        is_brief = self.is_brief(args[0]) if callable(self.is_brief) else self.is_brief
        if _stores:
            key = self._store_key(declared, trees, leaves)
        if key is None:
            with code.recording():
                return self._compile(trees, leaves, is_brief)
        # Whatever goes wrong with the store, the program can still be compiled and run.
        if (stored := (store := _stores[0]).get(key)) is not None:
            with suppress(Exception):
                return _deserialise(stored, len(leaves), current_device())
        with code.recording() as log, in_memory.fresh_traces(), store.bypassed():
            compiled = self._compile(trees, leaves, is_brief)
        if declared.covers(log) if declared else not log:
            with suppress(Exception):
                store.put(key, _serialise(compiled))
        return compiled


def program(
    label: str,
    static: tuple[int, ...] = (),
    declaration: Callable[..., Declaration] | None = None,
    home: Callable[..., jax.Device | None] | None = None,
    is_brief: bool | Callable[..., bool] = False,
) -> Callable[[Callable[..., PyTree]], Program]:
    return lambda function: Program(function, label, static, declaration, home, is_brief)
