"""Couplings: known matrices between the labels of a stratum, such as travel between places.

The user declares a ``Coupling``. ``check_coupling`` turns it into a ``CheckedCoupling``, whose
NumPy tables have a row for each time. In a step, the user's functions see it as a ``Matrix``, and a
flow along it uses its ``Routes``. The diagonal is stored apart from the other entries, since a
filter by blocks needs the part of a product that stays within a place. See ``docs/places.md``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.parts import Covariate, Numbers
from lawpal_jax.numerics.safe import as_float
from lawpal_jax.numerics.xla.dependence.diagonal import off_diagonal_product
from lawpal_jax.shapes import Float, Int

# A product with a sparse matrix costs about this many times more for each entry than a dense one.
_COST_OF_SPARSE = 30
MAX_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Coupling:
    """A known square matrix between the labels of one stratum, with no negative entry.

    Rates and held values read it from ``p``. It has ``@``, ``.T``, ``.sum(axis)`` and
    ``.diagonal()``, and a product costs in proportion to the entries that are not 0. ``@`` acts on
    the first axis of the array to its right.

    Args:
        matrix: An array or a SciPy sparse matrix. For one that changes with time, a list of them,
            whose times are given as those of a ``Covariate``'s rows are.
        stratum: The stratum whose labels its rows and columns stand for.
        start: The model time of the first matrix.
        every: The time between matrices.
        edges: For uneven matrices: the times that bound them, one more than there are matrices.
        times: For uneven matrices that are interpolated: each one's time.
        interpolate: ``"linear"``, for straight lines between them. By default, each holds until
            the next.

    Examples:
        >>> def force(x, p, t):
        ...     return p["beta"] * (p["contact"] @ x["I"]) / 1000
        >>> model = lp.Model(
        ...     ["S", "I"],
        ...     {"S": 990, "I": [10, 0]},
        ...     {"infection": lp.Flow("S", "I", force)},
        ...     strata={"town": ["a", "b"]},
        ...     couplings={"contact": lp.Coupling([[0.9, 0.1], [0.1, 0.9]], "town")},
        ... )
    """

    matrix: Any
    stratum: str
    _: KW_ONLY
    start: float = 0.0
    every: float = 1.0
    edges: Numbers | None = None
    times: Numbers | None = None
    interpolate: Literal["linear"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix:
    """A coupling at one time, as the user's functions see it."""

    entries: Array
    """The entries off the diagonal: a square array if dense, and a flat one if sparse."""
    positions: tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]] | None
    """For a sparse matrix: the row and the column of each of ``entries``."""
    on_diagonal: Array
    row_sums: Array
    column_sums: Array

    # NumPy then leaves ``array @ matrix`` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.on_diagonal), len(self.on_diagonal)

    @property
    def T(self) -> "Matrix":
        swapped = replace(self, row_sums=self.column_sums, column_sums=self.row_sums)
        if self.positions is None:
            return replace(swapped, entries=self.entries.T)
        return replace(swapped, positions=self.positions[::-1])

    def diagonal(self) -> Array:
        return self.on_diagonal

    def sum(self, axis: int | None = None) -> Array:
        if axis is None:
            return self.row_sums.sum()
        return [self.column_sums, self.row_sums][axis]

    def __matmul__(self, other: ArrayLike) -> Array:
        array = as_float(other)
        if array.shape[:1] != self.shape[1:]:
            raise InputError(
                f"A coupling of shape {self.shape} cannot multiply an array of shape "
                f"{array.shape}. Its stratum must be that array's first axis."
            )
        diagonal_part = jnp.expand_dims(self.on_diagonal, range(1, array.ndim)) * array
        return diagonal_part + off_diagonal_product(self.positions, self.entries, array)

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return (self.T @ as_float(other).T).T

    def __mul__(self, factor: ArrayLike) -> "Matrix":
        if jnp.ndim(factor):
            raise InputError(
                "A coupling can be multiplied only by one number. To weigh its rows or its "
                "columns, write weights * (coupling @ array) or coupling @ (weights * array)."
            )
        scaled = jax.tree.map(lambda part: part * factor, replace(self, positions=None))
        return replace(scaled, positions=self.positions)

    __rmul__ = __mul__


def matrix_index_name(coupling: str) -> str:
    """The name of the covariate that says, at each time, which of a coupling's matrices holds."""
    return f"{coupling} (coupling)"


class Series(NamedTuple):
    """How a coupling varies with time, and so how to read a table with a row for each matrix."""

    name: str
    is_changing: bool
    is_interpolated: bool

    def at(self, table: np.ndarray, p: Mapping[str, Array]) -> Array:
        """The row of ``table`` for the current time, interpolated if the coupling is."""
        if not self.is_changing:
            return as_float(table[0])
        rows, index = as_float(table), p[matrix_index_name(self.name)]
        if not self.is_interpolated:
            return rows[index.astype(int)]
        earlier = jnp.minimum(jnp.floor(index), len(rows) - 2)
        first, second = rows[earlier.astype(int)], rows[earlier.astype(int) + 1]
        return first + (index - earlier) * (second - first)


class Routes(NamedTuple):
    """The entries of each row of a coupling, padded to the longest with routes of weight 0."""

    series: Series
    destinations: Int[np.ndarray, "places routes"]
    weights: Float[np.ndarray, "times places routes"]


class CheckedCoupling(NamedTuple):
    """A coupling as NumPy arrays, with a first axis for its times."""

    stratum: str
    series: Series
    positions: tuple[np.ndarray, np.ndarray] | None
    """The rows and columns of the entries off the diagonal, or None if it is stored as dense."""
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    """The entries, the diagonal, the row sums and the column sums of a ``Matrix``, at each time."""

    def at(self, p: Mapping[str, Array]) -> Matrix:
        """The matrix at the current time."""
        entries, *others = (self.series.at(table, p) for table in self.tables)
        return Matrix(entries, self.positions, *others)

    def routes(self) -> Routes:
        """The routes out of each place: the entries of its row that are ever above 0, in order."""
        entries, diagonal, *_ = self.tables
        places = np.arange(diagonal.shape[1])
        rows, columns = self.positions or np.nonzero(entries.any(0))
        entries = entries if self.positions else entries[:, rows, columns]
        self_loops = places[diagonal.any(0)]
        rows, columns = np.append(rows, self_loops), np.append(columns, self_loops)
        order = np.lexsort((columns, rows))
        rows, columns = rows[order], columns[order]
        entries = np.hstack([entries, diagonal[:, self_loops]])[:, order]
        # Each entry's position among those of its row.
        slots = np.arange(len(rows)) - np.searchsorted(rows, rows)
        shape = len(entries), len(places), slots.max(initial=0) + 1
        _require_within_limit(self.series.name, np.prod(shape))
        destinations, weights = np.repeat(places[:, None], shape[2], 1), np.zeros(shape)
        destinations[rows, slots], weights[:, rows, slots] = columns, entries
        return Routes(self.series, destinations, weights)


def _require_within_limit(name: str, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"Coupling {name!r} needs {entries:,} entries over all its times, and the limit is "
            f"{MAX_ENTRIES:,}. Drop its smallest entries, or give it at fewer times."
        )


def _as_matrices(name: str, declared: Any, labels: Sequence[str]) -> tuple[list[Any], bool]:
    """A coupling's checked matrices in sparse form, and whether they are a series in time."""
    from scipy import sparse

    def dimensions(nested: Any) -> int:
        is_list = isinstance(nested, list | tuple) and len(nested) > 0
        return 1 + dimensions(nested[0]) if is_list else getattr(nested, "ndim", 0)

    is_changing, matrices = dimensions(declared) == 3, []
    for number, raw in enumerate(declared if is_changing else [declared]):
        what = f"Matrix {number} of coupling {name!r}" if is_changing else f"Coupling {name!r}"
        if hasattr(raw, "columns"):
            raw = _reindex_by_labels(raw, labels, what)
        try:
            array: Any = raw if sparse.issparse(raw) else np.ma.asarray(raw, float).filled(np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a square matrix of numbers.") from None
        if array.shape != (len(labels), len(labels)):
            raise InputError(
                f"{what} has shape {array.shape}, and needs a row and a column for each of its "
                f"stratum's {len(labels)} labels."
            )
        matrix = sparse.csr_array(array, dtype=float).tocoo()
        for bad in np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))[:1]:
            raise InputError(
                f"{what} has {matrix.data[bad]:g} in row {labels[matrix.row[bad]]!r} and column "
                f"{labels[matrix.col[bad]]!r}. Its entries must be finite, and not negative."
            )
        matrices.append(matrix.tocsr())
    return matrices, is_changing


def _reindex_by_labels(frame: Any, labels: Sequence[str], what: str) -> Any:
    """Put a data frame's rows and columns in the order of ``labels``, where they are named by them.

    An axis that is merely numbered from 0 is read by position.
    """
    named = frame.rename(index=str, columns=str)
    for axis in (named.index, named.columns):
        is_numbered = list(axis) == [str(number) for number in range(len(axis))]
        if not is_numbered or set(axis) == set(labels):
            require_known("label", axis, labels, what)
    order = {"index": named.index, "columns": named.columns}
    return named.reindex(
        **{key: labels for key, names in order.items() if set(names) == set(labels)}
    )


def check_coupling(
    name: str, coupling: Coupling, strata: Mapping[str, Sequence[object]]
) -> tuple[CheckedCoupling, Covariate | None]:
    """Check a coupling, and return its tables and, if it has several matrices, their covariate.

    That covariate's value is the index of the matrix that holds at each time. It has a fractional
    part if the coupling is interpolated.
    """
    where = f"Coupling {name!r}"
    require_known("stratum", [coupling.stratum], strata, where)
    require_known("interpolate", filter(None, [coupling.interpolate]), ["linear"], where)
    labels = [str(label) for label in strata[coupling.stratum]]
    matrices, is_changing = _as_matrices(name, coupling.matrix, labels)
    timing = {k: v for k, v in vars(coupling).items() if k not in ("matrix", "stratum")}
    if not is_changing and any(timing[key] is not None for key in ("edges", "times")):
        raise InputError(f"{where} has times, and only one matrix. Give a list of matrices.")
    # The entries that are above 0 at any time.
    rows, columns = sum(matrices[1:], matrices[0]).nonzero()
    is_dense = len(rows) * _COST_OF_SPARSE >= len(labels) ** 2
    _require_within_limit(name, len(matrices) * (len(labels) ** 2 if is_dense else len(rows)))
    positions = None if is_dense else (rows[rows != columns], columns[rows != columns])

    def tables_of(matrix: Any) -> tuple[np.ndarray, ...]:
        """One matrix's entries off the diagonal, its diagonal, its row sums and its column sums."""
        if positions is None:
            entries = matrix.toarray() - np.diag(matrix.diagonal())
        else:
            entries = matrix[positions] if positions[0].size else np.zeros(0)
        return entries, matrix.diagonal(), matrix.sum(1), matrix.sum(0)

    entries, diagonal, row_sums, column_sums = map(
        np.stack, zip(*map(tables_of, matrices), strict=True)
    )
    series = Series(name, is_changing, bool(coupling.interpolate))
    checked = CheckedCoupling(
        coupling.stratum, series, positions, (entries, diagonal, row_sums, column_sums)
    )
    return checked, Covariate(np.arange(len(matrices)), **timing) if is_changing else None
