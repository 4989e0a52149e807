"""The accuracy and cost of line sampling and directional sampling, without the mode check."""

import warnings

import jax

import ruq_jax as ruq
from experiments import common, score

BOTH = ("parabola", "four_branch", "paraboloid_convex", "paraboloid_concave", "thin_slabs_3", "pentagon")
PROBLEMS = {"LineSampling": (*BOTH, "truss", "linear_100"), "DirectionalSampling": (*BOTH, "hidden_box")}


def main(argv=None):
    options = common.parser(__doc__, runs=200).parse_args(argv)
    common.header("Method", "Problem", *common.ACCURACY)
    for method, names in PROBLEMS.items():
        for name in names[:1] if options.quick else names:
            problem, reference = score.problem_and_reference(name)
            runs = 4 if options.quick else options.runs
            study = ruq.replicate(
                jax.random.key(0), problem, getattr(ruq, method)(check_modes=False), runs=runs, progress=False
            )
            common.row(method, name, *common.accuracy(study.summary(reference)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ruq.EstimateWarning)  # The last column counts them.
    main()
