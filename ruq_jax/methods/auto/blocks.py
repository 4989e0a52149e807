"""Drawing the points of the last stage, a block at a time, and adding them to the sample."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.transformed import Transformed
from ruq_jax.densities import layered
from ruq_jax.densities.layered import Layered
from ruq_jax.driver.loops import repeat
from ruq_jax.driver.method import Weighted
from ruq_jax.methods.auto import screening
from ruq_jax.methods.auto.along_normals import AlongNormals, placed
from ruq_jax.methods.auto.screening import Screen, Training
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.auto.totals import Drawn, Screened, Totals
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.tuning import NETS
from ruq_kernels import sobol
from ruq_kernels.linalg import squared_norm


class Density(Protocol):
    def draw(self, key: Array, bits: Array) -> Drawn:
        """From uniform 32-bit fractions for the first axes; ``key`` draws the rest."""


class FittedDensity(NamedTuple):
    """The density whose last component explores."""

    layers: Layered

    def draw(self, key: Array, bits: Array) -> Drawn:
        return self.weigh(layered.place(key, self.layers, bits))

    def weigh(self, points: Array) -> Drawn:
        inside = layered.coordinates(self.layers, points)
        shares, log_excess = layered.weigh(self.layers, inside, squared_norm(points))
        shares = shares[0::2] + shares[1::2]
        return Drawn(points, -log_excess, shares, shares[-1])


class Sample(NamedTuple):
    """What the blocks so far have given.

    Attributes:
        totals: The sums.
        kept: The first points at which the model ran, with their weights for failure and for the posterior.
        training: The first points with the model's values, if the run may screen.
        blocks: How many blocks of calls have been made.
        planned: The number of points at which the estimate is next looked at.
        screens_from: The number of points to come from which screening is considered, once.
    """

    totals: Totals
    kept: Weighted | None
    training: Training | None
    blocks: Array
    planned: Array
    screens_from: Array
    done: Array

    @classmethod
    def empty(cls, sizes: Sizes, example: Drawn, keep_samples: bool, shapes: Shapes | None) -> "Sample":
        """``shapes`` are given for training points. Stores of points end in a spare block, where later ones land."""
        kept = training = None
        if keep_samples:
            room = tuning.KEPT_POINTS + sizes.block
            kept = Weighted(jnp.zeros((sizes.dim, room)), jnp.full((2, room), -jnp.inf, float))
        if shapes is not None:
            room = screening.training_size(sizes.dim) + sizes.block
            modes = jnp.zeros((0 if example.lines is None else len(example.shares) - 1, room))
            training = Training(
                jnp.zeros((sizes.dim, room)), jnp.zeros(room), modes, Values.unused(shapes, room)
            )
        zero = jnp.int32(0)
        totals = Totals.empty(sizes.block, len(example.shares))
        return cls(totals, kept, training, zero, zero, zero, jnp.asarray(False))

    @property
    def awaits_screen(self) -> Array:
        """The training points are there, and enough points are to come."""
        if self.training is None:
            return jnp.asarray(False)
        is_trained = self.totals.drawn >= screening.training_size(len(self.training.points))
        return is_trained & (self.planned - self.totals.drawn >= self.screens_from)

    def until(self, planned: Array) -> "Sample":
        sample = self._replace(planned=planned)
        return sample._replace(done=(self.totals.drawn >= planned) | sample.awaits_screen)


class Sampler(NamedTuple):
    """Adds blocks to a sample until that is done. ``seeds`` scramble the nets, ``replicates`` to a stratum."""

    integrand: Transformed
    sizes: Sizes
    density: Density
    seeds: Array
    replicates: Array

    def plain(self, key: Array, sample: Sample, counts: CallCounts) -> tuple[Sample, CallCounts]:
        """The model runs at every point."""
        integrand, sizes, density, seeds, replicates = self

        def block(key: Array, sample: Sample, counts: CallCounts) -> tuple[Sample, CallCounts, None]:
            drawn = _propose(sizes, key, density, seeds, replicates, sample.totals.drawn)
            if isinstance(density, AlongNormals):
                crossings, counts = integrand.ignoring_invalid().evaluate(drawn.points, counts)
                drawn = placed(density, drawn, crossings.g)
            values, points, counts = integrand.evaluate_and_place(
                drawn.points, counts, log_ratio=drawn.log_ratio
            )
            return (
                _add_block(sample, drawn._replace(points=points), values, integrand.for_survival),
                counts,
                None,
            )

        return self._repeat(block, key, sample, counts)

    def screened(
        self, key: Array, sample: Sample, screen: Any, counts: CallCounts
    ) -> tuple[Sample, CallCounts]:
        """The model runs at the points that the ``Screen`` chooses."""
        integrand, sizes, density, seeds, replicates = self

        def block(key: Array, sample: Sample, counts: CallCounts) -> tuple[Sample, CallCounts, None]:
            called, screened, log_ratio = _propose_screened(
                sizes, key, density, seeds, replicates, sample.totals.drawn, screen
            )
            values, counts = integrand.evaluate(called.points, counts, log_ratio=log_ratio)
            return _add_block(sample, called, values, integrand.for_survival, screened), counts, None

        return self._repeat(block, key, sample, counts)

    def _repeat(
        self, block: Any, key: Array, sample: Sample, counts: CallCounts
    ) -> tuple[Sample, CallCounts]:
        may_compile = not self.integrand.is_black_box
        return repeat(block, key, sample, counts, limit=2**30, name="sampling", may_compile=may_compile)[:2]


def _draw(count: int, key: Array, density: Density, seeds: Array, replicates: Array, drawn: Array) -> Drawn:
    """The next few points of every net."""
    replicates = replicates.astype(jnp.uint32)
    bits = sobol.scrambled(jnp.tile(seeds, count // NETS), np.arange(count) // NETS, drawn // NETS)
    strata = jnp.arange(count, dtype=jnp.uint32) % NETS // replicates
    stratum_bits = jax.lax.population_count(NETS // replicates - 1)
    stratified = strata[None] << (32 - stratum_bits) | bits >> stratum_bits
    return density.draw(key, jnp.where(jnp.arange(len(bits))[:, None] == 0, stratified, bits))


@stage
def _propose(
    sizes: Sizes, key: Array, density: Density, seeds: Array, replicates: Array, drawn: Array
) -> Drawn:
    return _draw(sizes.block, key, density, seeds, replicates, drawn)


@stage
def _propose_screened(
    sizes: Sizes, key: Array, density: Density, seeds: Array, replicates: Array, drawn: Array, screen: Screen
) -> tuple[Drawn, Screened, Array]:
    """The chosen points, the predictions, and ln(φ / q) for the density with which points reach the model."""
    count = sizes.block * tuning.SCREENED_A_CALL
    # A block of Sobol' points is balanced only if it starts at a multiple of its length.
    candidates = _draw(count, key, density, seeds, replicates, -(-drawn // count) * count)
    if isinstance(density, AlongNormals):  # The lines do without their first call.
        candidates = placed(density, candidates, None)
    modes = candidates.shares[: -1 if isinstance(density, AlongNormals) else 0]
    predicted, doubts = screen.predict(candidates.points, candidates.log_ratio, modes)
    index, chances = screening.choose(jax.random.fold_in(key, drawn), doubts, sizes.block)
    called = jax.tree.map(lambda leaf: leaf[..., index], candidates)
    screened = Screened(predicted, candidates.shared_out(predicted[0]), screen.log_means, index, chances)
    return called, screened, called.log_ratio - _log_oversampling(screened)


def _log_oversampling(screened: Screened) -> Array:
    return jnp.log(screened.chances * tuning.SCREENED_A_CALL)


@stage
def _add_block(
    sample: Sample,
    drawn: Drawn,
    values: Values,
    for_survival: Array | None,
    screened: Screened | None = None,
) -> Sample:
    def write(whole: Array, part: Array) -> Array:
        start = sample.blocks * len(drawn.log_ratio)
        return jax.lax.dynamic_update_slice_in_dim(whole, part, start, axis=-1)

    log_weights = jnp.stack([values.log_failure, values.log_data]) + drawn.log_ratio[None]
    training = sample.training
    if screened is None:
        totals = sample.totals.add(log_weights, drawn)
        training = training and jax.tree.map(
            write,
            training,
            Training(drawn.points, drawn.log_ratio, drawn.shares[: len(training.modes)], values),
        )
    else:
        totals = sample.totals.add_screened(log_weights, drawn, screened)
        log_weights -= _log_oversampling(screened)[None]
    if for_survival is not None:
        of_failure = jnp.where((values.g <= 0) != for_survival, log_weights[1], -jnp.inf)
        log_weights = log_weights.at[0].set(of_failure)
    kept = sample.kept and jax.tree.map(write, sample.kept, Weighted(drawn.points, log_weights))
    sample = sample._replace(totals=totals, kept=kept, training=training, blocks=sample.blocks + 1)
    return sample.until(sample.planned)
