"""Functions that are compiled once, and that later processes can load from disk without tracing.

Decorate a function with ``program`` to get a ``Program``. A call looks for its compiled code in
memory (``cache/in_memory.py``), and then in the store on disk, if ``lp.enable_cache`` has set one.
Failing both, it compiles. The store's key is a digest of the function, its static arguments, the
other arguments' shapes, the model's identity and the installation.

JAX's persistent cache is keyed by the lowered program, so it saves compiling but not tracing.
"""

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
    """The user's code that a program runs, which is a model's functions."""

    @property
    def holder(self) -> object:
        """The object among the program's arguments that holds that code."""

    def identity(self) -> Identity:
        """A digest of what that code computes."""

    def covers(self, log: in_memory.Log) -> bool:
        """Whether the identity accounts for these calls of the user's functions."""


# The store on disk, if there is one.
_stores: list[Store] = []
# Tracing holds the GIL, so programs trace one at a time. One then compiles on another core while
# the next traces.
_TRACING = threading.RLock()
_MAX_PROGRAMS_PER_MODEL = 128


def keep_programs(store: Store) -> None:
    """Keep compiled programs in this store from here on, along with JAX's persistent cache."""
    store.serve_jax()
    if in_memory.allow_fresh_traces():
        _stores[:] = [store]


def current_store() -> Store | None:
    """The store that programs are kept in, if there is one."""
    return _stores[0] if _stores else None


def forget_programs() -> None:
    """Release the compiled code that this process holds."""
    in_memory.forget_all()
    jax.clear_caches()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """A static argument, wrapped so that it is part of a pytree's structure and not a leaf."""

    value: Hashable


@dataclass
class _Slot:
    """The place for one compiled program. Its lock keeps two threads from both compiling it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Callable[..., Any] | None = None


def _slot_for(code: in_memory.CompiledCode, *signature: Hashable) -> _Slot:
    """The slot with this signature among a model's code, which keeps the most recently used."""
    slots = code.get_or_build(_Slot, lambda: lru_cache(_MAX_PROGRAMS_PER_MODEL)(lambda *_: _Slot()))
    return slots(*signature)


@cache
def _quick_options() -> dict[str, Any] | None:
    """XLA's options that shorten compilation on a CPU, or None if this XLA refuses them."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def _leaf_types(leaves: Sequence[Any]) -> tuple[Any, ...]:
    """The shape, dtype and weak type of each array, or the class of a Python scalar."""
    return tuple(
        (x.shape, x.dtype, getattr(x, "weak_type", False)) if hasattr(x, "shape") else type(x)
        for x in leaves
    )


def _encode_structure(tree: PyTreeDef) -> Any:
    """The structure of a program's result, as values that JSON accepts."""
    if (node := tree.node_data()) is None:
        return None
    if not issubclass(node[0], tuple | list | dict | type(None)):
        raise TypeError(f"A result that holds a {node[0].__name__} cannot be stored.")
    keys = node[1] if node[0] is dict else None
    return node[0].__module__, node[0].__name__, keys, [*map(_encode_structure, tree.children())]


def _decode_structure(encoded: Any) -> PyTree:
    """A tree with the structure that ``_encode_structure`` described, and 0 at each leaf."""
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
    """Compiled code as compressed bytes, after a line of JSON with its result's structure."""
    from jax.experimental.serialize_executable import serialize

    code, _, results = serialize(compiled)
    return zlib.compress(json.dumps(_encode_structure(results)).encode() + b"\n" + code, 1)


def _deserialise(stored: bytes, count: int, device: jax.Device) -> jax.stages.Compiled:
    """Load the output of ``_serialise`` on a device, for a program with ``count`` arguments."""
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
    """A function that is compiled on first use, like ``jax.jit``, for calls from plain Python.

    Its arguments are given by position, and its results are NumPy arrays.
    """

    function: Callable[..., PyTree]
    label: str
    """What it computes, in words that complete the message "Compiling ..."."""
    static: tuple[int, ...] = ()
    """The positions of the static arguments."""
    declaration: Callable[..., Declaration] | None = None
    """Finds the user's code, given the function's arguments. None if it runs no such code."""
    home: Callable[..., jax.Device | None] | None = None
    """Chooses a device, given the first argument. None means the default device."""
    is_brief: bool | Callable[..., bool] = False
    """Whether it runs for less time than it compiles, and so gets fewer optimisations.

    It may be a function of the first argument.
    """

    def __call__(self, *args: object) -> PyTree:
        return self.bind(*args)()

    def prepare(self, *args: object) -> None:
        """Compile or load what a call with these arguments would need."""
        self.bind(*args)(runs=False)

    def bind(self, *first: object) -> Callable[..., PyTree]:
        """Bind the first arguments, and return a function of the rest.

        The bound arguments are copied to the device once, and not at each call.
        """
        leaves, tree = jax.tree.flatten(self._wrap_static(first, 0))
        home = self.home(first[0]) if self.home else None
        device, chosen = home or current_device(), jax.default_device.value
        with jax.ensure_compile_time_eval():  # The caller may be setting up inside its own jit.
            shapes, leaves = _leaf_types(leaves), jax.device_put(leaves, device)
        by_signature: dict[Hashable, Callable[..., PyTree]] = {}

        def call(*rest: object, runs: bool = True, waits: bool = True) -> PyTree:
            """Run the program. With ``runs=False``, only compile or load it.

            With ``waits=False``, the results stay on the device, and the call returns at once.
            """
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
        """Wrap the static ones among ``args``, the first of which has the position ``offset``."""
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
        """The program's key in the store, or None if only tracing can tell what it computes."""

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
        """Load the program from the store, or compile it and, if that is safe, store it."""
        declared, key = self.declaration(*args) if self.declaration else None, None
        is_brief = self.is_brief(args[0]) if callable(self.is_brief) else self.is_brief
        if _stores:
            key = self._store_key(declared, trees, leaves)
        if key is None:
            with code.recording():
                return self._compile(trees, leaves, is_brief)
        # Whatever goes wrong with the store, the program can still be compiled and run.
        store = _stores[0]
        if (stored := store.get(key)) is not None:
            with suppress(Exception):
                return _deserialise(stored, len(leaves), current_device())
        with code.recording() as log, in_memory.fresh_traces(), store.bypassed():
            compiled = self._compile(trees, leaves, is_brief)
        # Store it only if the key accounts for every call of the user's functions that tracing met.
        is_covered = declared.covers(log) if declared else not log
        if is_covered:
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
    """A decorator that makes a function a ``Program``, whose fields these arguments are."""
    return lambda function: Program(function, label, static, declaration, home, is_brief)
