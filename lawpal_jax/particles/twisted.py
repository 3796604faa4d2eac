"""The moment proposal: exact particles that are steered by all the counts to come.

The best proposal would multiply the model's density by the likelihood of all the later counts,
which is called twisting. A backward pass through the moment filter's linearised model approximates
the log of that likelihood by a quadratic:

    g^T d - d^T L d / 2

Here d is the deviation of a particle's variables from the filter's path. Each step's ``Guide``,
from ``filters/moment/guide.py`` or ``filters/low_rank/guide.py``, holds g and L. It is used in
two ways.

- The quadratic is the auxiliary log weight, which decides which particles are resampled.
- Its gradient tilts every draw. A noise x has its density multiplied by about exp(gradient * x),
  and a flow has its odds multiplied by 1 + gradient.

The weights undo both, so the estimate is unbiased however poor the guide is.

See Guarniero, Johansen and Lee (2017), https://doi.org/10.1080/01621459.2016.1222291, and
docs/particles.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from lawpal_jax.data.alignment import Aligned
from lawpal_jax.errors import InputError
from lawpal_jax.filters.low_rank.form import (
    MAX_VARIABLES_FOR_FULL_COVARIANCE,
    count_variables,
    form_for,
)
from lawpal_jax.filters.low_rank.guide import low_rank_guides
from lawpal_jax.filters.low_rank.kernel import LowRankFilter
from lawpal_jax.filters.moment.guide import Guide, full_covariance_guides
from lawpal_jax.filters.moment.layout import carried_as_parts
from lawpal_jax.filters.moment.packing import Parts, as_parts, select_group
from lawpal_jax.filters.moment.state import StateLayout
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.dynamics import (
    Substep,
    checked_state_after,
    held_values,
    nth,
    over_substeps,
    substep,
)
from lawpal_jax.model.noise.draws import (
    Carried,
    NoiseMoments,
    central_noise,
    noise_moments,
    noises_with_memory,
    open_step,
    white_noises,
)
from lawpal_jax.model.noise.process import LEVEL, MULTIPLIER
from lawpal_jax.model.scope import Arrays, Scope
from lawpal_jax.model.stochastic import Population
from lawpal_jax.model.streams import gather, stream_shape, window_so_far
from lawpal_jax.numerics.random.samplers import Sampler
from lawpal_jax.numerics.safe import ratio
from lawpal_jax.particles.blocks import Blocks
from lawpal_jax.particles.driver import ParticleStep
from lawpal_jax.particles.exact import ExactParticles, finish_step, step_observations
from lawpal_jax.particles.guidance import GuidedMover, as_odds, direct_flows, flow_observations
from lawpal_jax.shapes import Float, PyTree

Inputs = tuple[Aligned, Guide]


def _draw_tilted_noise(
    model: Model, name: str, moments: NoiseMoments, tilts: Arrays, sampler: Sampler
) -> tuple[Arrays, Array]:
    """Draw one noise's variables with these tilts, and return them with their log weight.

    A noise whose strata share a part is drawn without a tilt.
    """
    noise, drawn, log_weight = model.noise[name], {}, jnp.zeros(())
    for key, mean in moments.means.items():
        if moments.shared is not None:
            drawn[key] = noise.draw(mean, moments.sds[key], moments.shared, sampler)
            continue
        drawn[key], log_ratio = noise._draw_tilted(mean, moments.sds[key], tilts[key], sampler)
        log_weight += log_ratio.sum()
    return drawn, log_weight


def _pack_particle(
    layout: StateLayout, particle: Population, others: Parts
) -> Float[Array, " variable"]:
    """A particle's variables, and any ``others``, as the vector that a guide's maps take."""
    parts = as_parts("state", particle.state) | as_parts("window", particle.windows)
    return layout.variables.pack(parts | carried_as_parts(particle.noise) | others)[0]


def _draw_opening_noise(
    layout: StateLayout, particle: Population, guide: Guide, scope: Scope, sampler: Sampler
) -> tuple[Carried, Arrays, Array]:
    """Draw the noise that changes once in a step, tilted by the guide.

    Returns the new variables of the noise with memory, the multipliers that last the step, and the
    draws' log weight.
    """
    model, carried, multipliers, log_weight = layout.model, Carried(), {}, jnp.zeros(())
    shifts = layout.variables.unpack(
        guide.opening_shift.at(_pack_particle(layout, particle, {}))[None]
    )
    for name in (*noises_with_memory(model), *white_noises(model, "step")):
        moments = noise_moments(model, name, particle.noise.get(name, {}), scope)
        noise_shifts = layout.noise_state(shifts).get(name) or {
            MULTIPLIER: shifts["step noise", name]
        }
        # A tilt of shift / sd^2 moves a normal's mean by that shift.
        tilts = {key: ratio(noise_shifts[key], sd * sd) for key, sd in moments.sds.items()}
        drawn, log_ratio = _draw_tilted_noise(model, name, moments, tilts, sampler)
        carried |= {name: drawn} if LEVEL in drawn else {}
        multipliers[name] = jnp.exp(drawn[LEVEL]) if LEVEL in drawn else drawn[MULTIPLIER]
        log_weight += log_ratio
    return carried, multipliers, log_weight


def can_steer(model: Model) -> bool:
    """Whether the moment proposal is sure to accept the model.

    It refuses a held value that reads noise which is drawn in each sub-step. This check only asks
    whether the model has both.
    """
    return not (model.held and white_noises(model, "substep"))


def _refuse_held_noise(model: Model, particle: Population, scope: Scope, t: Array) -> None:
    """Raise an error if a held value reads a noise that is drawn in each sub-step."""
    read = set[str]()
    held_values(model, particle.state, scope.tracking(read), t)
    for name in read.intersection(white_noises(model, "substep")):
        raise InputError(
            f"A held value reads {name!r}, which is drawn in each sub-step. The moment proposal "
            "cannot steer that: use the guided one."
        )


@dataclass(frozen=True)
class TwistedParticles(ExactParticles):
    """The kernel of the method ``particle`` with ``proposal="moment"``."""

    is_auxiliary_noisy: ClassVar[bool] = False

    @property
    def is_perturbable(self) -> bool:
        return False

    def prepare(self, model: Model, scope: Scope, aligned: Aligned) -> tuple[PyTree, Inputs]:
        """Compute every step's guide, with the full covariance if the model is small enough."""
        if count_variables(model) <= MAX_VARIABLES_FOR_FULL_COVARIANCE:
            return aligned.timeline, (aligned, full_covariance_guides(model, scope, aligned))
        kernel = LowRankFilter(form_for(model, None, None))
        return aligned.timeline, (aligned, low_rank_guides(kernel, model, scope, aligned))

    def auxiliary_weight(
        self, model: Model, particle: Population, scope: Scope, inputs: Inputs, sampler: Sampler
    ) -> Array:
        """The quadratic g^T d - d^T L d / 2, computed as d^T (g + (g - L d)) / 2."""
        gradient, layout = inputs[1].gradient, StateLayout(model, None, inputs[1].shapes, False)
        variables = _pack_particle(layout, particle, {})
        return ((variables - gradient.centre) * (gradient.value + gradient.at(variables))).sum() / 2

    def step(
        self, model: Model, particle: Population, scope: Scope, inputs: PyTree, sampler: Sampler
    ) -> ParticleStep:
        aligned, guide = inputs
        now, layout = aligned.timeline, StateLayout(model, None, guide.shapes, False)
        open_step(model, particle.state, scope, now)
        opening_scope = scope.child(nth(now.drivers, 0))
        carried, step_multipliers, log_weight = _draw_opening_noise(
            layout, particle, guide, opening_scope, sampler
        )
        scope.absorb(opening_scope.faults)
        substep_noise, width = white_noises(model, "substep"), layout.substep_noise.width

        def draw_substep_noise(
            variables: Array, row: Substep, fork: Sampler
        ) -> tuple[Arrays, Array, Array]:
            """Return a sub-step's tilted noise, its log weight, and the gradients in the flows."""
            inner = scope.child(row[2])
            gradients = nth(guide.substep_gradients, row[0]).at(variables)[None]
            tilts = layout.substep_noise.unpack(gradients[:, :width])
            noise: Arrays = {}
            noise_log_weight = jnp.zeros(())
            for name in substep_noise:
                tilt = {MULTIPLIER: tilts["substep noise", name]}
                drawn, log_ratio = _draw_tilted_noise(
                    model, name, noise_moments(model, name, {}, inner), tilt, fork
                )
                noise[name], noise_log_weight = drawn[MULTIPLIER], noise_log_weight + log_ratio
            return noise, noise_log_weight, gradients[:, width:]

        central = central_noise(model, opening_scope) | step_multipliers
        if substep_noise and model.held:
            _refuse_held_noise(model, particle, opening_scope.child(central), now.start)
        held = held_values(model, particle.state, opening_scope.child(central), now.start)
        observations = step_observations(model, scope.child(), aligned, central | held)
        # Reporting may read noise that is not drawn yet, so with such noise no flow is direct.
        direct = direct_flows(model, now) if not substep_noise else {}
        observed_flows = flow_observations(model, direct, observations)
        others = as_parts("step noise", step_multipliers) | as_parts("held", held)

        def body(before: Population, row: Substep) -> tuple[Population, PyTree]:
            fork = sampler.fork(row[0])
            noise, noise_log_weight, gradients = draw_substep_noise(
                _pack_particle(layout, before, others), row, fork
            )
            odds = jax.tree.map(as_odds, select_group("flow", layout.flows.unpack(gradients)))
            inner = scope.child(row[2] | step_multipliers | noise | held)
            mover = GuidedMover(Blocks(model), fork, observed_flows, odds)
            move = substep(model, before.state, inner, row[1], mover)
            windows = {n: w + gather(model, n, move.flows) for n, w in before.windows.items()}
            after = Population(checked_state_after(model, move, inner), windows, carried)
            return after, (move, noise, noise_log_weight + mover.log_weight, inner.faults)

        windows = {
            name: window_so_far(name, particle.windows, now) + jnp.zeros(stream_shape(model, name))
            for name, channel in model.structure.channels.items()
            if channel.is_incidence
        }
        first = Population(particle.state, windows, carried)
        last, (moves, noise, substep_log_weights, faults) = over_substeps(model, body, first, now)
        scope.absorb(faults | opening_scope.faults)
        hidden = step_multipliers | held | {name: values.mean(0) for name, values in noise.items()}
        # The reporting is evaluated again, now that all the step's noise is known.
        observations = step_observations(model, scope, aligned, hidden)
        after = last._replace(windows=particle.windows)
        log_weight = log_weight + substep_log_weights.sum()
        by_substep = {
            n: jnp.broadcast_to(v, (model.substeps, *v.shape)) for n, v in step_multipliers.items()
        }
        return finish_step(
            Blocks(model),
            after,
            moves,
            log_weight,
            noise | by_substep,
            observations,
            direct.values(),
            scope,
            now,
            sampler,
        )


def exact_particles(
    particles: int = 1000,
    resample_below: float | None = None,
    proposal: str = "guided",
    blocks: str | None = None,
) -> ExactParticles:
    """Build the kernel of the method ``particle`` from its options.

    By default it resamples when the ESS falls below a half, and with blocks at every step.
    """
    kind = TwistedParticles if proposal == "moment" else ExactParticles
    if resample_below is None:
        # A block sees its neighbours' particles without their weights. Until those are resampled,
        # it would be infected as if the neighbours' counts had not been seen.
        resample_below = 0.5 if blocks is None else 1.0
    return kind(particles, resample_below, proposal, blocks)
