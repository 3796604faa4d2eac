"""How many units go into one piece of work, given the backend and the memory."""

from numbers import Real
from typing import NamedTuple

import jax

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.numerics.memory import bytes_of, memory_limit
from lawpal_jax.numerics.parallel import core_count
from lawpal_jax.numerics.placement import device_name, on_accelerator

# What a gradient stores for each cell or flow in each step, in numbers: a generous bound.
_STORED_PER_VALUE = 24
_MAX_LANES_ON_ACCELERATOR = 2**16


class Plan(NamedTuple):
    lanes: int
    """Units that a device works on in lockstep."""
    chunk: int
    """Units in one call. It is a multiple of the lanes."""


class Hardware(NamedTuple):
    """What each of the machines that do the work has."""

    is_accelerated: bool
    devices: int
    cores: int
    memory: float
    """In bytes: one accelerator's, or the machine's."""
    machines: int = 1
    name: str = "cpu"

    @classmethod
    def here(cls) -> "Hardware":
        devices = jax.local_device_count() if jax.default_device.value is None else 1
        return cls(on_accelerator(), devices, core_count(), memory_limit(), name=device_name())

    @property
    def at_once(self) -> int:
        """How many parts of a machine work side by side."""
        return self.devices if self.is_accelerated or self.devices > 1 else self.cores


def plan_for(
    estimator: Estimator,
    aligned: Aligned,
    units: int,
    memory: float | None,
    cpu: Plan,
    hardware: Hardware | None = None,
) -> Plan:
    """Fit a machine's budget, in bytes. ``cpu`` is the best plan for a CPU with no limit."""
    if not isinstance(memory, Real | None):
        raise InputError(f"memory must be a number of bytes, not {memory!r}.")
    hardware = hardware or Hardware.here()
    is_accelerated, devices, cores, memory_size, machines, _ = hardware
    budget = memory_size * (devices if is_accelerated else 1) / 4 if memory is None else memory
    values = estimator.model._values_per_step(aligned.constants)
    copies = estimator.stored_per_value(aligned)
    working_bytes = 8 * _STORED_PER_VALUE * values * copies
    data_bytes = 2 * bytes_of(aligned)
    lane_bytes = working_bytes + data_bytes
    budget_per_worker = budget / hardware.at_once
    if not budget_per_worker >= lane_bytes:
        needed = lane_bytes * budget / budget_per_worker if budget > 0 else lane_bytes
        raise InputError(
            f"The memory budget is {budget:,.0f} bytes, and this model needs {needed:,.0f}."
        )
    ideal = Plan(_MAX_LANES_ON_ACCELERATOR, _MAX_LANES_ON_ACCELERATOR) if is_accelerated else cpu
    workers = machines * (devices if is_accelerated else max(devices, cores))
    units_per_worker = -(-units // workers)
    lanes = int(min(ideal.lanes, budget_per_worker // lane_bytes, units_per_worker))
    rounds_in_memory = (budget_per_worker - lanes * working_bytes) // (data_bytes * lanes)
    rounds = int(min(ideal.chunk // lanes, rounds_in_memory, -(-units_per_worker // lanes)))
    return Plan(lanes, lanes * max(rounds, 1))
