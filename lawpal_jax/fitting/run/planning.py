"""Choose how many units go into one piece of work, given the hardware and its memory."""

from numbers import Real
from typing import NamedTuple

import jax

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.likelihood.estimators import Estimator
from lawpal_jax.numerics.memory import bytes_of, memory_limit
from lawpal_jax.numerics.parallel import core_count
from lawpal_jax.numerics.placement import device_name, on_accelerator

# A generous bound on the numbers that a gradient stores for each cell or flow in each step.
_STORED_PER_VALUE = 24
_MAX_LANES_ON_ACCELERATOR = 2**16


class Plan(NamedTuple):
    """How a batch of units is divided."""

    lanes: int
    """How many units a device works on at once, vectorised."""
    chunk: int
    """How many units go into one call. It is a multiple of the lanes."""


class Hardware(NamedTuple):
    """The resources of each machine that does the work, and the number of such machines."""

    is_accelerated: bool
    devices: int
    cores: int
    memory: float
    """The bytes of one accelerator's memory, or without one, of the machine's."""
    machines: int = 1
    name: str = "cpu"

    @classmethod
    def here(cls) -> "Hardware":
        """The hardware of this machine."""
        devices = jax.local_device_count() if jax.default_device.value is None else 1
        return cls(on_accelerator(), devices, core_count(), memory_limit(), name=device_name())

    @property
    def at_once(self) -> int:
        """How many pieces a machine runs side by side: one for each device, or for each core."""
        return self.devices if self.is_accelerated or self.devices > 1 else self.cores


def plan_for(
    estimator: Estimator,
    aligned: Aligned,
    units: int,
    memory: float | None,
    cpu: Plan,
    hardware: Hardware | None = None,
) -> Plan:
    """The largest lanes and chunk that fit in memory and leave work for every core or device.

    ``memory`` is one machine's budget in bytes, and by default a quarter of what it has.
    ``aligned`` is one unit's data, and ``cpu`` is the best plan for a CPU with unlimited memory.
    """
    if not isinstance(memory, Real | None):
        raise InputError(f"memory must be a number of bytes, not {memory!r}.")
    hardware = hardware or Hardware.here()
    is_accelerated, devices, cores, memory_size, machines, _ = hardware
    budget = memory_size * (devices if is_accelerated else 1) / 4 if memory is None else memory
    values = estimator.model._values_per_step(aligned.constants)
    copies = estimator.stored_per_value(aligned)
    # Every unit of a chunk holds its data, and only those in the lanes need working memory.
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
