"""The report's figures, as SVG images within the page."""

import base64
import importlib.util
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ruq_jax.plots import canvas, service_life
from ruq_jax.plots.estimates import draw_estimates
from ruq_jax.plots.maps import beta_map
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Picture
from ruq_jax.report.conclusion import conclude
from ruq_jax.results.status import EstimateWarning
from ruq_jax.results.target import target_probability

_WIDTH = 7.6
# The browser draws the text, so that it can be searched and has every script. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "ruq", "font.size": 9.5, "savefig.dpi": 200}


def require_matplotlib(subject: str) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError(f"{subject} needs Matplotlib: pip install matplotlib.")


def picture(draw: Callable[[Any], Any], height: float, caption: str) -> Picture:
    """What ``draw`` puts into an empty figure. Neither the user's style nor pyplot's list of figures is involved."""
    from matplotlib import style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(figure)
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", caption)


def draw_map(figure: Any, assessment: Assessment) -> None:
    # The diagnostics name the estimates that are not ok, and the map marks them.
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        beta_map(
            assessment.last,
            assessment.problem,
            assessment.target_beta,
            curve=assessment.curve,
            ax=figure.subplots(),
        )


def draw_reliability(figure: Any, assessment: Assessment) -> None:
    """Pf and β by stage, by limit state or over time, with the target."""
    ax = figure.subplots()
    if not assessment.is_over_time:
        draw_estimates(ax, assessment.stages, assessment.target_beta)
        return
    target_beta = assessment.target_beta
    # plots.lifetime would mark where the estimate crosses the target. The conclusion goes by the interval.
    if target_beta is not None:
        canvas.draw_target(ax, target_probability(target_beta), target_beta)
        _mark_met_until(ax, assessment, target_beta)
    service_life.lifetime(assessment.stages, curve=assessment.curve, ax=ax)
    ax.set_xlabel(canvas.plain(assessment.particulars.with_unit(assessment.last.time)))


def _mark_met_until(ax: Any, assessment: Assessment, target_beta: float) -> None:
    life = assessment.last
    met_until = conclude(life, assessment.problem, target_beta, assessment.curve).met_until
    if met_until is None or met_until == life.times[-1]:
        return
    ax.axvline(met_until, color="black", linestyle=":", linewidth=1)
    is_late = met_until > np.mean(life.times[[0, -1]])
    ax.annotate(
        f"met up to {canvas.plain(life.time)} = {met_until:g}",
        (met_until, 1),
        xycoords=ax.get_xaxis_transform(),
        xytext=(-4 if is_late else 4, -2),
        textcoords="offset points",
        ha="right" if is_late else "left",
        va="top",
    )
