"""Checks on real-valued compartments: what may be declared, and that no amount goes negative."""

from jax import Array

from lawpal_jax.errors import InputError, require_known
from lawpal_jax.model.reporting.thinning import Thinning
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.structure import Structure

INTEGRATORS = ("exponential", "euler", "rk4")
_NEGATIVE = "A real-valued amount went negative"


def check_real(structure: Structure, integrator: str) -> None:
    """Refuse integrators, flows and streams that do not suit the model's real compartments."""
    require_known("integrator", [integrator], INTEGRATORS)
    if integrator != "exponential" and not structure.real:
        raise InputError(f"integrator={integrator!r} is for real-valued compartments. Give real.")
    if integrator == "rk4" and not set(structure.people) <= set(structure.real):
        raise InputError("integrator='rk4' solves an ODE, so it needs real=True.")
    for transfer in structure.transfers.values():
        if transfer.source in structure.real and transfer.target not in (None, *structure.real):
            raise InputError(
                f"Flow {transfer.declared!r} leads from real {transfer.source!r} to "
                f"{transfer.target!r}, which holds whole people. Make that real too, or fill it "
                "by an Inflow."
            )
        if integrator == "rk4" and transfer.kind == "probability" and transfer.phase != "report":
            raise InputError(
                f"Flow {transfer.declared!r} has a probability, and an ODE needs a rate."
            )
    for name, channel in structure.channels.items():
        if structure.sees_real(channel) and isinstance(channel.law, Thinning):
            raise InputError(
                f"Stream {name!r} reports whole events with a probability, but sees a real-valued "
                "amount. Write, for example, lp.PoissonReporting(mean=0.5)."
            )


def checked_amount(amount: Array, name: str, scope: Scope) -> Array:
    """The amount, with a fault recorded and 0 in its place wherever it is negative."""
    complaint = f"{_NEGATIVE}: {name!r}. Take more substeps, or the exponential integrator"
    return scope.checked(amount, amount >= 0, complaint)


def negative_amounts(faults: Arrays) -> Arrays:
    """The faults that report a negative amount. These end one particle, not the whole filter."""
    return {
        complaint: flags for complaint, flags in faults.items() if complaint.startswith(_NEGATIVE)
    }
