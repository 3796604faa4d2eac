"""A diagram of a model, with its compartments as boxes and its flows as arrows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.plotting.canvas import (
    BLUE,
    GREY,
    VERMILION,
    Panels,
    escape_dollars,
    panels,
)
from lawpal_jax.model.declaration import Model
from lawpal_jax.model.parts import Death, Flow, Incidence, as_names
from lawpal_jax.model.reproduction.offspring import Offspring, as_ordinary_flow

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _drawable_flows(model: Model) -> dict[str, object]:
    """The model's flows, with each ``Offspring`` replaced by the equivalent ordinary flow."""
    return {
        name: as_ordinary_flow(name, flow, model.dt) if isinstance(flow, Offspring) else flow
        for name, flow in model.flows.items()
    }


def _box_positions(model: Model) -> dict[str, np.ndarray]:
    """The (x, y) position of each compartment's box.

    A compartment lies one column right of the furthest that flows into it, among those declared
    before it. Boxes that share a column are stacked around y = 0.
    """
    names, column = list(model.compartments), dict.fromkeys(model.compartments, 0)
    for name in names:
        for flow in _drawable_flows(model).values():
            if (
                isinstance(flow, Flow)
                and flow.target == name
                and names.index(flow.source) < names.index(name)
            ):
                column[name] = max(column[name], column[flow.source] + 1)
    sizes, used, positions = Counter(column.values()), Counter[int](), {}
    for name in names:
        positions[name] = np.array(
            [column[name], (sizes[column[name]] - 1) / 2 - used[column[name]]]
        )
        used[column[name]] += 1
    return positions


def _observed_names(model: Model, incidence: bool) -> set[str]:
    """The flows that streams observe if ``incidence`` is true, and otherwise the compartments."""
    streams = [s for s in model.streams.values() if isinstance(s, Incidence) == incidence]
    groups = [g for s in streams for g in (s.of.values() if isinstance(s.of, Mapping) else [s.of])]
    return {name for group in groups for name in as_names(group)}


def _draw_arrow(ax: Axes, ends: Any, boxes: Any, curvature: float, is_observed: bool) -> None:
    """Draw an arrow between two points, clipped at their ``boxes``. Either box may be None."""
    style = {
        "arrowstyle": "-|>",
        "color": VERMILION if is_observed else GREY,
        "lw": 2.2 if is_observed else 1.1,
    }
    style |= {"patchA": boxes[0], "patchB": boxes[1], "connectionstyle": f"arc3,rad={curvature}"}
    ax.annotate("", ends[1], ends[0], arrowprops=style, annotation_clip=False)


def diagram(model: Model, *, axes: Panels | None = None) -> np.ndarray:
    """Draw a model's compartments and flows. Whatever a stream observes is drawn thick.

    Args:
        model: The model.
        axes: Matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes.
    """
    positions = _box_positions(model)
    observed_states = _observed_names(model, False)
    observed_flows = _observed_names(model, True)
    width, height = np.max(list(positions.values()), axis=0)
    (ax,) = axes = panels(1, axes, size=(2.1 * (width + 1), 2.8 + 3 * height))
    boxes, notes = {}, {name: list[str]() for name in positions}
    for name, position in positions.items():
        stages, is_observed = len(model.structure.stages[name]), name in observed_states
        outline = {
            "boxstyle": "round,pad=0.6",
            "fc": "white",
            "ec": VERMILION if is_observed else BLUE,
            "lw": 2.4 if is_observed else 1.2,
        }
        label = escape_dollars(name) + (f"\n{stages} stages" if stages > 1 else "")
        boxes[name] = ax.text(
            *position, label, ha="center", va="center", bbox=outline
        ).get_bbox_patch()
    arrows_drawn = Counter[tuple[str, str]]()
    for name, flow in _drawable_flows(model).items():
        is_observed, label = name in observed_flows, escape_dollars(name)
        if isinstance(flow, Flow) and flow.target not in (None, flow.source):
            pair = flow.source, str(flow.target)
            begin, end = (positions[compartment] for compartment in pair)
            # An arrow to the next column is straight. Others curve, and repeated ones curve more.
            curvature = (0.0 if end[0] - begin[0] == 1 else -0.3) - 0.3 * arrows_drawn[pair]
            arrows_drawn[pair] += 1
            _draw_arrow(
                ax,
                (begin, end),
                [boxes[compartment] for compartment in pair],
                curvature,
                is_observed,
            )
            perpendicular = np.array([end[1] - begin[1], begin[0] - end[0]])
            middle = (begin + end) / 2 + curvature * 0.7 * perpendicular
            ax.text(
                middle[0],
                middle[1] + 0.05,
                label,
                ha="center",
                va="bottom",
                fontsize="small",
                bbox={"fc": "white", "ec": "none", "pad": 0.5},
            )
        elif isinstance(flow, Flow) and flow.target is not None:
            # A flow between strata of one compartment becomes a note above its box.
            notes[flow.source].append(f"{label} (by {escape_dollars(flow.shift or flow.across)})")
        else:
            # A flow out of the population, or into it, gets a short arrow. An inflow's source is
            # None.
            leaving = (
                as_names(flow.compartments)
                if isinstance(flow, Death)
                else [getattr(flow, "source", None)]
            )
            target = getattr(flow, "target", "")
            for compartment in leaving:
                position = positions[compartment or target]
                offset = np.array([0.22, -0.36]) * (1 if compartment else -1)
                ends, patches = (
                    ((position, position + offset), (boxes[compartment], None))
                    if compartment
                    else ((position + offset, position), (None, boxes[target]))
                )
                _draw_arrow(ax, ends, patches, 0.0, is_observed)
                ax.text(
                    *(position + 1.05 * offset),
                    label,
                    ha="center",
                    va="top" if compartment else "bottom",
                    fontsize="small",
                )
    for name, lines in notes.items():
        ax.text(
            *(positions[name] + [0.05, 0.24]),
            "\n".join(lines),
            va="bottom",
            fontsize="x-small",
            color=GREY,
        )
    ax.set(xlim=(-0.5, width + 0.6), ylim=(-height - 0.9, height + 0.8))
    ax.axis("off")
    return axes
