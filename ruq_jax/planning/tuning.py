"""From the gains of one component to a policy for the system.

1. The importance that the dynamic program assumes, and the one that its policy brings about, are made to agree by
   a damped fixed-point iteration.
2. If campaigns cost money, their number and times are searched. Components then pay less for acting at those.
3. A compass search tunes a few numbers, such as how strongly a component responds to the state of the others.

Every trial follows the same simulated lives, whose outcomes come from the graph of beliefs.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.planning.beliefs import Graph, Habits
from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.policy import NEXT, NOW, Adjustments, PeriodicRule, Policy
from ruq_jax.planning.request import Request
from ruq_jax.planning.simulation import Record, Simulator, Visits, batch_size, draw_outcomes
from ruq_jax.planning.values import Gains, Prices, Solver

_DAMPING = 0.5
_FIRST_ITERATIONS = 8
_LATER_ITERATIONS = 3
_MOST_MOVES = 4  # Of one number in one direction, or sweeps over the campaigns.
_LEAST_SAVING = 5e-4  # A smaller share of the cost is mostly noise.
_PLATEAU = 5e-3  # A move that adds a smaller share to the cost may be on the way to a saving.
_LONGEST_MOVE = 4  # In steps.
_SHORT_LIFE = 8  # In steps.
_RESTARTS = 4
_SCATTER = 1.5  # Of a restart's numbers, in steps.

_PHASES = 8
_PHASE_NAMES = [f"phase_{number}" for number in range(_PHASES)]
# The tuned numbers, each with the size of its first step. Apart from the couplings, which ``Adjustments`` explains,
# they are logarithms of factors, and start at zero.
_SYSTEM_STEPS = {
    "inspection_offset": 0.5,  # On the risk, when inspections are decided.
    "inspection_coupling": 0.4,
    "repair_coupling": 0.4,
    "repair_offset": 0.6,  # On the risk, when repairs are decided.
    "stagger": 0.6,  # On both, rising over the components, so that equal ones need not be treated alike.
    "turns": 1.0,  # As the inspection offset: early for the first components, and late for the last.
    "repair_trend": 0.5,  # As the repair offset, but rising over the life.
    **dict.fromkeys(_PHASE_NAMES, 0.8),  # As the inspection offset, but in one part of the life each.
}
_CAMPAIGN_STEPS = {
    "unplanned_share": 0.8,  # On the part of an unplanned campaign's cost that a component expects to pay.
    "unplanned_threshold": 0.6,  # On the gain that is needed for an unplanned campaign.
    "planned_threshold": 0.8,
}
_TARGET_STEPS = {
    "target_price": 1.5,  # On the amount by which a target raises the cost of failure.
    "hazard_share": 0.7,  # On the part of the system's hazard limit that one component may use.
}
_FIRST_SETTINGS = dict.fromkeys(_SYSTEM_STEPS | _CAMPAIGN_STEPS | _TARGET_STEPS, 0.0) | {
    "inspection_coupling": 0.5,
    "repair_coupling": 1.0,
}


class Design(NamedTuple):
    """All that decides a policy.

    Attributes:
        settings: The tuned numbers.
        importance: ``(T, 3, A)``, as in ``Record``.
        campaigns: The steps of the planned campaigns.
        strictness: The factor on the hazard limits by which the policy makes up for its own error.
    """

    settings: dict[str, float]
    importance: np.ndarray
    campaigns: tuple[int, ...] = ()
    strictness: float = 1.0


class Trial(NamedTuple):
    """A design, its cost on the tuning lives, and the importance that it brought about."""

    cost: float
    design: Design
    importance: np.ndarray


class _GraphWorld:
    """Outcomes as the graph predicts them. Each level has the same number of lives, and weights make up for that."""

    def __init__(self, rng: np.random.Generator, request: Request, graph: Graph) -> None:
        count, probabilities = batch_size(request), graph.levels[0, 0]
        self.graph = graph
        self.levels = np.arange(count) % len(probabilities)
        self.weights = probabilities[self.levels] * len(probabilities) / count
        self.uniforms = rng.random((len(request.times), count, request.components), np.float32)

    def inspect(self, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
        chances = self.graph.chances[visits.rows, visits.nodes, :, self.levels[visits.lives]]
        return draw_outcomes(chances, self.uniforms[visits.step, visits.lives, visits.components]), chances

    def finish_step(self, step: int, repaired: np.ndarray) -> None:
        pass


class Tuner:
    """Builds policies on one graph and tries them. ``advance`` is told of each trial."""

    def __init__(
        self,
        rng: np.random.Generator,
        request: Request,
        graph: Graph,
        outcomes: Outcomes,
        advance: Callable[[], Any],
    ) -> None:
        self.rng = rng
        self.request = request
        self.graph = graph
        self.outcomes = outcomes
        self.advance = advance
        self.solver = Solver(request, graph)
        self.world = _GraphWorld(rng, request, graph)
        self.graph_on_device = jax.device_put(graph._replace(errors=None))
        self.solved: tuple[Prices, Gains, np.ndarray] | None = None

    def simulator(self, design: Design) -> Simulator:
        gains, values = self._solution(self._prices(design))
        steps = len(self.request.times)
        policy = Policy(
            components=self.request.components,
            needed=self.request.needed,
            graph=self.graph_on_device,
            gains=gains,
            adjustments=self._adjustments(design),
            edges=self.outcomes.edges,
            first_step=np.int32(self.request.first_step),
            can_inspect=self.request.is_future & (np.arange(steps) < steps - 1),
            rule=PeriodicRule(np.zeros(steps, bool), np.zeros(self.outcomes.size, bool)),
            follows_rule=np.False_,
        )
        return Simulator(self.request, self.graph, jax.device_put(policy), values)

    def rule_simulator(self, rule: PeriodicRule) -> Simulator:
        """The rule alone, with no repair to keep a target."""
        importance = np.ones((len(self.request.times), 3, self.graph.levels.shape[-1]))
        simulator = self.simulator(Design(_FIRST_SETTINGS, importance, strictness=math.inf))
        return simulator._replace(
            policy=simulator.policy.replace(rule=rule, follows_rule=np.True_), values=None
        )

    def run(self, simulator: Simulator) -> Record:
        self.advance()
        return simulator.run(self.world, self.world.weights)

    def first_design(self, start: PeriodicRule) -> Design:
        """The importance, from that under a periodic rule on, and the campaigns."""
        design = Design(_FIRST_SETTINGS, self.run(self.rule_simulator(start)).importance)
        if self.request.is_one_component:
            return design  # The dynamic program is the whole problem.
        best = self._settled(design, _FIRST_ITERATIONS)
        if self.request.min_beta is not None:
            best = self._compass_search(best, _TARGET_STEPS, 1)
        return (self._with_campaigns(best) if self._has_campaigns else best).design

    def best_of_restarts(self, design: Design) -> Design:
        """A search with long steps, and for a short life further ones from random points."""
        if self.request.is_one_component:
            return design
        count = _RESTARTS if self._is_short else 0
        starts = [design, *(self._scattered(design) for _ in range(count))]
        return min((self._descend(start, (1.0,)) for start in starts), key=lambda trial: trial.cost).design

    def refined(self, design: Design) -> Design:
        """A search with ever shorter steps."""
        return design if self.request.is_one_component else self._descend(design, (0.5, 0.25)).design

    def _scattered(self, design: Design) -> Design:
        moves = {name: _SCATTER * step * self.rng.standard_normal() for name, step in self._steps.items()}
        settings = {name: value + moves.get(name, 0) for name, value in _FIRST_SETTINGS.items()}
        return design._replace(settings=settings)

    def _descend(self, design: Design, step_sizes: tuple[float, ...]) -> Trial:
        best = self._settled(design, _FIRST_ITERATIONS)
        for size in step_sizes:
            best = self._moved_campaigns(self._compass_search(best, self._steps, size))
            best = _better(best, self._settled(_damped(best), _LATER_ITERATIONS))
        return best

    @property
    def _is_short(self) -> bool:
        """With few times each decision weighs much, so the cost has plateaus and local minima. Trials are cheap."""
        return len(self.request.times) - self.request.first_step <= _SHORT_LIFE

    @property
    def _steps(self) -> dict[str, float]:
        """The first step of each number that has an effect on this request."""
        steps = {} if self.request.min_beta is None else _TARGET_STEPS
        steps = steps | _SYSTEM_STEPS | (_CAMPAIGN_STEPS if self._has_campaigns else {})
        unused = {name for number, name in enumerate(_PHASE_NAMES) if number not in self._phases[:-1]}
        return {name: step for name, step in steps.items() if name not in unused}

    def habits(self, design: Design) -> Habits:
        record = self.run(self.simulator(design))
        steps = slice(self.request.first_step, -1)
        shape = self.graph.following.shape[:2]

        def share(nodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
            visits = np.bincount(nodes[steps].ravel(), minlength=math.prod(shape))
            taken = np.bincount(nodes[steps].ravel(), actions[steps].ravel(), len(visits))
            return (taken / np.where(visits, visits, np.nan)).reshape(shape)

        return Habits(self.graph.following, *map(share, record.nodes, (record.inspected, record.repaired)))

    @property
    def _phases(self) -> np.ndarray:
        """The part of the remaining life to which each step belongs."""
        since_first = np.arange(len(self.request.times)) - self.request.first_step
        return np.clip(since_first * _PHASES // since_first[-1], 0, _PHASES - 1)

    @property
    def _has_campaigns(self) -> bool:
        return self.request.unit_costs.campaign > 0 and self.request.components > 1

    def _trial(self, design: Design) -> Trial:
        record = self.run(self.simulator(design))
        cost = self.world.weights @ (sum(record.costs(self.request)) - record.surprises)
        return Trial(float(cost), design, record.importance)

    def _settled(self, design: Design, iterations: int) -> Trial:
        trials = [self._trial(design)]
        for _ in range(iterations - 1):
            trials.append(self._trial(_damped(trials[-1])))
        return min(trials, key=lambda trial: trial.cost)

    def _compass_search(self, best: Trial, steps: dict[str, float], size: float) -> Trial:
        """Move each number in turn, in whichever direction pays."""
        for name, step in steps.items():
            moved = self._line_search(best, name, size * step)
            best = self._line_search(best, name, -size * step) if moved is best else moved
        return best

    def _line_search(self, best: Trial, name: str, step: float) -> Trial:
        """Move for as long as that pays. In a short life, a move that changes little is doubled."""
        longest = abs(step) * (_LONGEST_MOVE if self._is_short else 1)
        move = step
        for _ in range(_MOST_MOVES):
            settings = best.design.settings
            trial = self._trial(best.design._replace(settings=settings | {name: settings[name] + move}))
            if _better(best, trial) is trial:
                best, move = trial, step
            elif trial.cost < (1 + _PLATEAU) * best.cost and abs(move) < longest:
                move *= 2
            else:
                break
        return best

    def _with_campaigns(self, unplanned: Trial) -> Trial:
        """Try ever more evenly spaced campaigns, until the cost has risen twice."""
        first, last = self.request.first_step, len(self.request.times) - 1
        trials: list[Trial] = []
        for count in _growing_counts(last - first - 1):
            campaigns = np.linspace(first - 1, last, count + 2)[1:-1].round().astype(int)
            start = trials[-1] if trials else unplanned
            design = start.design._replace(campaigns=tuple(campaigns.tolist()))
            trials.append(self._settled(design, _LATER_ITERATIONS + 1))
            if np.argmin([trial.cost for trial in trials]) < len(trials) - 2:
                break
        return self._moved_campaigns(min([unplanned, *trials], key=lambda trial: trial.cost))

    def _moved_campaigns(self, best: Trial) -> Trial:
        """Move the campaigns from each one on by a step, for as long as that pays."""
        allowed = range(self.request.first_step, len(self.request.times) - 1)
        for _ in range(_MOST_MOVES):
            start = best
            for campaigns in _shifts(len(best.design.campaigns)):
                moved = tuple(np.add(best.design.campaigns, campaigns).tolist())
                if len(set(moved)) == len(moved) and all(step in allowed for step in moved):
                    best = _better(best, self._settled(best.design._replace(campaigns=moved), 2))
            if best is start:
                break
        return best

    def _solution(self, prices: Prices) -> tuple[Gains, np.ndarray]:
        if self.solved is None or not all(map(np.array_equal, prices, self.solved[0])):  # type: ignore[arg-type]
            gains, values = self.solver.solve(prices)
            self.solved = (prices, jax.device_put(gains), values)
        return self.solved[1:]

    def _is_planned(self, design: Design) -> np.ndarray:
        return np.isin(np.arange(len(self.request.times)), design.campaigns)

    def _prices(self, design: Design) -> Prices:
        request, settings, costs = self.request, design.settings, self.request.unit_costs
        limits = request.hazard_limits * design.strictness
        failure_cost = costs.failure
        if request.min_beta is not None and request.components > 1:
            # At this price, a period at the limit costs as much as a tenth of an inspection of everything.
            visit = costs.campaign + request.components * (costs.inspection or costs.repair)
            failure_cost += math.exp(settings["target_price"]) * visit / 10 / np.min(limits)
        # Together, the components that a planned campaign visits pay for it about once.
        shares = np.where(
            self._is_planned(design), 1 / request.components, math.exp(settings["unplanned_share"])
        )
        return Prices(
            importance=design.importance[:, NEXT],
            importance_before=design.importance[:, NOW],
            failure_cost=failure_cost,
            campaign_shares=shares,
            hazard_limits=limits * math.exp(settings["hazard_share"]) / math.sqrt(request.components),
        )

    def _adjustments(self, design: Design) -> Adjustments:
        request, settings = self.request, design.settings
        over_time = np.linspace(-1, 1, len(request.times))[:, None]
        by_phase = np.array([settings[name] for name in _PHASE_NAMES])[self._phases, None]
        over_components = np.linspace(-1, 1, request.components) * (request.components > 1)
        offsets = settings["stagger"] * over_components
        turns = settings["turns"] * over_components * over_time
        thresholds = np.where(
            self._is_planned(design), settings["planned_threshold"], settings["unplanned_threshold"]
        )
        return Adjustments(
            mean_importance=design.importance,
            inspection_coupling=np.float64(settings["inspection_coupling"]),
            repair_coupling=np.float64(settings["repair_coupling"]),
            inspection_offsets=offsets + settings["inspection_offset"] + by_phase + turns,
            repair_offsets=offsets + settings["repair_offset"] + settings["repair_trend"] * over_time,
            campaign_thresholds=request.unit_costs.campaign * np.exp(thresholds),
            hazard_limits=None if request.min_beta is None else request.hazard_limits * design.strictness,
        )


def _better(best: Trial, other: Trial) -> Trial:
    return other if other.cost < best.cost - _LEAST_SAVING * abs(best.cost) else best


def _damped(trial: Trial) -> Design:
    importance = _DAMPING * trial.design.importance + (1 - _DAMPING) * trial.importance
    return trial.design._replace(importance=importance)


def _growing_counts(most: int) -> Iterator[int]:
    """1, 2, … 5, 7, 9, 12, …"""
    count = 1
    while count <= most:
        yield count
        count = math.ceil(1.25 * count)


def _shifts(count: int) -> Iterator[np.ndarray]:
    """Shifts by one step of all campaigns from a position on, and of all before it. At most six positions."""
    for position in np.unique(np.linspace(0, count - 1, min(count, 6)).round()):
        is_later = np.arange(count) >= position
        for chosen in (is_later, ~is_later) if position else (is_later,):
            yield from (chosen.astype(int), -chosen.astype(int))
