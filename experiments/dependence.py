"""Copulas and contours: the transforms against mpmath and pyvinecopulib, and estimates against quadrature."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pyvinecopulib as pv
from scipy import integrate, optimize, special, stats

import ruq_jax as ruq
from experiments import common

# By pyvinecopulib's name of the family: the class, and its arguments beside tau.
FAMILIES = {
    "gumbel": (ruq.GumbelCopula, {}),
    "clayton": (ruq.ClaytonCopula, {}),
    "frank": (ruq.FrankCopula, {}),
    "gaussian": (ruq.GaussianCopula, {}),
    "student": (ruq.StudentTCopula, {"dof": 4.0}),
}
SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
TAUS = (0.001, 0.05, 0.2, 0.5, 0.8, 0.95)
TAILS = (-7.0, -3.5, 0.3, 3.5, 7.0)
PROBLEMS = [name for name in ruq.catalog.names() if name.startswith(("joint_loads", "sea_state"))]
HEIGHT = stats.weibull_min(1.471, loc=0.8888, scale=2.776)
THREE_HOURS_IN_25_YEARS = 3 / (25 * 365.25 * 24)


@functools.cache
def own_parameter(family, tau):
    """θ or ρ from Kendall's τ, without this library."""
    if family == "frank":

        def tau_of(theta):
            with mp.workdps(30):
                return float(
                    1 - 4 / mp.mpf(theta) * (1 - mp.quad(lambda t: t / mp.expm1(t), [0, theta]) / theta)
                )

        return optimize.brentq(lambda theta: tau_of(theta) - tau, tau, 4 / (1 - tau), xtol=1e-15)
    return {"gumbel": 1 / (1 - tau), "clayton": 2 * tau / (1 - tau)}.get(family, np.sin(np.pi / 2 * tau))


def _student_tail(t, dof):
    return mp.betainc(dof / 2, 0.5, 0, dof / (dof + t**2), regularized=True) / 2


@functools.cache
def _student_quantile(z, dof):
    """SciPy's, refined by a Newton step."""
    t = mp.mpf(stats.t.isf(special.ndtr(-abs(z)), dof))
    return mp.sign(z) * (t + (_student_tail(t, dof) - mp.ncdf(-abs(z))) / stats.t.pdf(float(t), dof))


def _archimedean_conditional(family, theta, u, v):
    """P(V ≤ v | U = u), as the textbooks write it."""
    if family == "gumbel":
        total = ((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta)
        return mp.exp(-total) / u * (-mp.log(u) / total) ** (theta - 1)
    if family == "clayton":
        return u ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 / theta - 1)
    first, second = mp.expm1(-theta * u), mp.expm1(-theta * v)
    return (first + 1) * second / (mp.expm1(-theta) + first * second)


def exact_conditional(family, tau, z, given, dof=4.0):
    """The normal score of the second variable given the first, under an unrotated copula."""
    own = mp.mpf(own_parameter(family, tau))
    if family == "gaussian":
        return float((z - own * given) / mp.sqrt(1 - own**2))
    if family == "student":
        with mp.workdps(30):
            first, second = (_student_quantile(float(score), dof) for score in (given, z))
            t = (second - own * first) / mp.sqrt((dof + first**2) * (1 - own**2) / (dof + 1))
            return -np.sign(float(t)) * special.ndtri_exp(float(mp.log(_student_tail(t, dof + 1))))
    # The textbooks' formulas cancel, so they get as many digits as the smaller tail needs.
    for digits in (80, 320, 1280):
        with mp.workdps(digits):
            below = _archimedean_conditional(family, own, mp.ncdf(given), mp.ncdf(z))
            tail = min(below, 1 - below)
            if tail > mp.mpf(10) ** (60 - digits):
                return (1 if below < 0.5 else -1) * special.ndtri_exp(float(mp.log(tail)))
    raise ArithmeticError("The tail needs more digits.")


def rotated_pairs(family, tau, **others):
    """Four pairs of standard normal variables, one for each rotation."""
    cls, usual = FAMILIES[family]
    copulas = {
        (f"z[{2 * place}]", f"z[{2 * place + 1}]"): cls(
            tau=first * second * tau, rotation=angle, **usual | others
        )
        for place, (angle, (first, second)) in enumerate(SIGNS.items())
    }
    return ruq.Inputs({"z": ruq.Normal(mean=np.zeros(8), std=1.0)}, copulas=copulas)


@jax.jit
def forward(inputs, points):
    """The scores ``(points, rotations, 2)`` at standard normal points of that shape."""
    return inputs.to_physical(points.reshape(-1, 8))["z"].reshape(points.shape)


@jax.jit
def backward(inputs, scores):
    return inputs.to_standard({"z": scores.reshape(-1, 8)}).reshape(scores.shape)


def grid(values):
    """All pairs of these values, for each rotation."""
    return np.repeat(np.array(list(itertools.product(values, values)))[:, None], 4, axis=1)


def exact_backward(family, tau, scores, **others):
    """The second coordinate of ``backward``."""
    return np.array(
        [
            [
                second * exact_conditional(family, tau, second * z, first * given, **others)
                for (given, z), (first, second) in zip(row, SIGNS.values(), strict=True)
            ]
            for row in np.asarray(scores, np.float64)
        ]
    )


def round_trip_error(inputs, points):
    return np.max(np.abs(backward(inputs, forward(inputs, points)) - points))


def tail_errors(family, tau, points, **others):
    """Against mpmath, of both directions. The forward one's is measured in u, where it is the larger."""
    inputs = rotated_pairs(family, tau, **others)
    from_scores = exact_backward(family, tau, forward(inputs, points), **others) - points[..., 1]
    exact = exact_backward(family, tau, points, **others)
    return np.max(np.abs(from_scores)), np.max(np.abs(backward(inputs, points)[..., 1] - exact))


def peer_error(family, tau, points):
    """Against pyvinecopulib's h-function, as a probability. It rotates only the Gumbel and Clayton copulas."""
    scores = np.asarray(forward(rotated_pairs(family, tau), points))
    errors = []
    for place, (angle, (first, second)) in enumerate(SIGNS.items()):
        can_rotate = family in ("gumbel", "clayton")
        own = own_parameter(family, tau) * (1 if can_rotate else first * second)
        parameters = np.array([own, *FAMILIES[family][1].values()])[:, None]
        peer = pv.Bicop(getattr(pv.families, family), angle * can_rotate, parameters)
        errors.append(peer.hfunc1(special.ndtr(scores[:, place])) - special.ndtr(points[:, place, 1]))
    return np.max(np.abs(errors))


def transforms(quick):
    taus = TAUS[3:4] if quick else TAUS
    dense = grid(np.linspace(-7, 7, 57))
    columns = ("Round trip", "To x, against mpmath", "To u, against mpmath", "Against pyvinecopulib")
    common.header("Copula", *columns, "Round trip in float32")
    rows = [
        *((family, FAMILIES[family][1]) for family in FAMILIES),
        *(("student", {"dof": dof}) for dof in (1.0, 50.0)),
    ]
    for family, others in rows[:1] if quick else rows:
        round_trip = np.max([round_trip_error(rotated_pairs(family, tau, **others), dense) for tau in taus])
        tails = np.max([tail_errors(family, tau, grid(TAILS), **others) for tau in taus], axis=0)
        centre = grid(np.linspace(-3, 3, 5))
        peer = (
            ""
            if others != FAMILIES[family][1]
            else f"{np.max([peer_error(family, tau, centre) for tau in taus if tau <= 0.8]):.0e}"
        )
        with jax.enable_x64(False):
            single = np.max([round_trip_error(rotated_pairs(family, tau, **others), dense) for tau in taus])
        name = FAMILIES[family][0].__name__ + "".join(f", {key}={value:g}" for key, value in others.items())
        common.row(name, *(f"{error:.0e}" for error in (round_trip, *tails)), peer, f"{single:.0e}")


def random_vine(dim, trees, seed, families=("gumbel", "student", "clayton", "indep", "frank", "gaussian")):
    """A random structure, whose edges take the families in turn with random parameters and rotations."""
    generator = np.random.default_rng(seed)
    in_turn = itertools.cycle(families)

    def pair():
        family = next(in_turn)
        if family == "indep":
            return pv.Bicop()
        can_rotate = family in ("gumbel", "clayton")
        sign = 1 if can_rotate else generator.choice([-1, 1])
        own = sign * own_parameter(family, generator.choice([0.2, 0.35, 0.5]))
        parameters = np.array([own, *FAMILIES[family][1].values()])[:, None]
        return pv.Bicop(
            getattr(pv.families, family), int(generator.choice(list(SIGNS))) * can_rotate, parameters
        )

    structure = pv.RVineStructure.sample(dim, seeds=[seed])
    structure.truncate(trees)
    pairs = [[pair() for _ in range(dim - 1 - tree)] for tree in range(trees)]
    return pv.Vinecop.from_structure(structure, pair_copulas=pairs)


def vines(quick):
    common.header("Variables", "Trees", "Against pyvinecopulib", "Round trip")
    for dim, trees in [(3, 2)] if quick else [(5, 4), (10, 3), (10, 9)]:
        vine = random_vine(dim, trees, seed=dim + trees)
        inputs = ruq.from_vine({"z": ruq.Normal(mean=np.zeros(dim), std=1.0)}, vine)
        u = np.random.default_rng(0).standard_normal((1000, dim))
        scores = inputs.to_physical(u)
        peer = np.abs(special.ndtr(np.asarray(scores["z"])) - vine.inverse_rosenblatt(special.ndtr(u))).max()
        far = 7 * u / np.linalg.norm(u, axis=1, keepdims=True)
        round_trip = jnp.abs(inputs.to_standard(inputs.to_physical(far)) - far).max()
        common.row(dim, trees, f"{peer:.0e}", f"{round_trip:.0e}")


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def joint_loads_pf(family, tau=0.5, capacity=34.0):
    """By quadrature over the wind's normal score. Beyond its last value the wind alone exceeds the capacity."""
    wind, wave = gumbel(10, 2), gumbel(6, 1.5)

    def failing(score):
        needed = -special.ndtri(wave.sf(capacity - wind.isf(special.ndtr(-score))))
        return stats.norm.pdf(score) * special.ndtr(-exact_conditional(family, tau, needed, score))

    last = -special.ndtri(wind.sf(capacity - wave.ppf(1e-12)))
    return integrate.quad(failing, -6, last, points=[2, 3, 4], epsabs=0, epsrel=1e-7)[0] + special.ndtr(-last)


def log_period(height):
    return stats.norm(0.1 + 1.489 * height**0.1901, 0.04 + 0.1748 * np.exp(-0.2243 * height))


def sea_state_pf(limit):
    def failing(height):
        return HEIGHT.pdf(height) * log_period(height).cdf(np.log(2 * np.pi * height / (9.81 * limit)) / 2)

    return integrate.quad(failing, 0.8888, 40, epsabs=0, epsrel=1e-7)[0]


def reference(name):
    if name.startswith("sea_state"):
        return sea_state_pf(0.10 if name == "sea_state" else 0.12)
    return joint_loads_pf(name.removeprefix("joint_loads").lstrip("_") or "gumbel")


def estimates(names, runs):
    common.header("Problem", "Pf by quadrature", *common.ACCURACY, "Intervals that hold, of the first 100")
    for name in names:
        exact = reference(name)
        study = ruq.replicate(jax.random.key(0), ruq.catalog.get(name).problem, runs=runs)
        low, high = np.asarray(study.results.interval())[:, :100]
        held = np.sum((low <= exact) & (exact <= high))
        common.row(name, f"{exact:.4e}", *common.accuracy(study.summary(exact)), held)


def highest_point():
    found = ruq.contour(ruq.catalog.get("sea_state").problem.inputs, ["H", "T"], THREE_HOURS_IN_25_YEARS)
    top = np.argmax(found["H"])
    height = HEIGHT.isf(THREE_HOURS_IN_25_YEARS)
    common.header("Highest point", "Contour", "Closed form", "Relative error")
    for name, exact in (("H", height), ("T", np.exp(log_period(height).mean()))):
        value = float(found[name][top])
        common.row(name, f"{value:.3f}", f"{exact:.3f}", f"{abs(value / exact - 1):.0e}")


def main(argv=None):
    options = common.parser(__doc__, runs=1000).parse_args(argv)
    transforms(options.quick)
    vines(options.quick)
    estimates(common.first_if_quick(PROBLEMS, options), 4 if options.quick else options.runs)
    highest_point()


if __name__ == "__main__":
    common.configure()
    main()
