"""The first-order reliability method."""

import dataclasses

from jax import Array

from ruq_jax.driver.method import Method, Outcome, Request
from ruq_jax.methods.form.analysis import SearchSettings, analyse, refuse_discrete
from ruq_jax.methods.form.planes import Tangents
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.intervals import IntervalKind
from ruq_jax.search.design_points import Layout, Modes, default_starts
from ruq_jax.tree import require_count, require_fraction


@dataclasses.dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """Replace the limit state by its tangent planes at all the design points that a search finds.

        u* = argmin |u| subject to g(u) ≤ 0,    u* = β α,    Pf ≈ P(⋃ₖ {αₖ · u ≥ βₖ})

    For one design point that is Φ(-β). A cut set gives a polyhedron, from its joint design point. This is an
    approximation of unknown error, so ``cov`` is infinite and there is no interval.

    With observations, u* is the posterior's most probable failure and m its mode, and

        β = √(2 (ln p(m) - ln p(u*))),    p(u) = L(u) φ(u),

    which is exact for a normal posterior and a plane. Inequality data H enter as P(F ∩ H) / P(H). The search counts
    as failed if the posterior has a second mode that matters.

    On a model without gradients, such as a ``BlackBox``, each evaluation takes central differences, at 2 n + 1
    calls for n variables. Their steps of 0.1 standard deviations suit a solver that prints six digits.

    ``details`` has the ``design_count``, and for each design point, nearest first and padded with NaN:
    ``design_points`` by name, ``design_standard``, ``design_betas``, ``design_cut_sets``, ``alphas`` and
    ``mode_shares`` of Pf. A design point's β is negative where the origin fails. ``importance`` holds the
    importance factors by name: the squared direction cosines, averaged by those shares, which sum to one.
    Correlated inputs use the γ vector, which does not depend on their order.

    Source: Der Kiureghian (2005), "First- and second-order reliability methods", chapter 14 of the Engineering
    Design Reliability Handbook, CRC Press.

    Args:
        starts: The starting points of the search. The default is 16 for each cut set, or 4 for each element of a
            vector of limit states.
        tolerance: On the conditions of optimality, relative to |u|. With finite differences it is at least 1e-3,
            and up to 0.02 is accepted where the model's noise allows no better.
        max_steps: The most evaluations for each start.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.FORM())
        >>> [round(float(beta), 2) for beta in result.details["design_betas"][:2]]
        [2.91, 3.09]
    """

    starts: int | None = None
    tolerance: float = 1e-5
    max_steps: int = 100

    takes_vectors = True
    scales_margins = False

    def __post_init__(self) -> None:
        if self.starts is not None:
            require_count(self.starts, "starts")
        require_fraction(self.tolerance, "tolerance")
        require_count(self.max_steps, "max_steps")

    def interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "none"

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        refuse_discrete(integrand.problem.inputs, type(self).__name__)
        settings = SearchSettings(self.starts or default_starts(integrand), self.tolerance, self.max_steps)
        analysis, counts = analyse(key, integrand, settings, correction=self._corrected)
        return analysis.outcome, counts

    def _corrected(
        self, layout: Layout, modes: Modes, tangents: Tangents, counts: CallCounts
    ) -> tuple[Tangents, dict[str, Array], CallCounts]:
        """The planes after a correction for curvature, and its details. FORM makes none."""
        return tangents, {}, counts
