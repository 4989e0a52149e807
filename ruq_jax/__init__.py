"""Rare failure probabilities, updated with measurements, thousands at once.

The names in ``__all__`` are the public interface. The modules behind them may change.
"""

from ruq_jax import catalog, parts, plots, spectra
from ruq_jax.compilation.cache import enable_cache
from ruq_jax.densities.fixed import CustomProposal, OutsideSphere
from ruq_jax.densities.gaussian import Gaussian, GaussianMixture
from ruq_jax.densities.von_mises_fisher import VonMisesFisherMixture
from ruq_jax.estimate import estimate
from ruq_jax.inputs.contours import contour
from ruq_jax.inputs.copulas.families import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    StudentTCopula,
)
from ruq_jax.inputs.copulas.fitted import from_vine
from ruq_jax.inputs.fields import RandomField
from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.marginals.closed_form import (
    Exponential,
    Gumbel,
    GumbelMin,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
)
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.marginals.extreme_value import GEV, Frechet, GeneralizedPareto, Weibull
from ruq_jax.inputs.marginals.iterative import Beta, Gamma, StudentT, TruncatedNormal
from ruq_jax.inputs.marginals.mixture import Mixture
from ruq_jax.inputs.marginals.order_statistics import Maximum, Minimum
from ruq_jax.inputs.marginals.truncated import Truncated
from ruq_jax.inputs.processes import SpectralProcess
from ruq_jax.io.files import load, save
from ruq_jax.io.measurements import read_measurements, read_stages
from ruq_jax.io.tables import save_csv, to_pandas
from ruq_jax.methods.active_learning import ActiveLearning
from ruq_jax.methods.auto.method import Auto
from ruq_jax.methods.cross_entropy import CrossEntropy, ImprovedCrossEntropy
from ruq_jax.methods.custom import CustomMethod
from ruq_jax.methods.form import FORM, SORM
from ruq_jax.methods.importance_sampling import ImportanceSampling
from ruq_jax.methods.lines import DirectionalSampling, LineSampling
from ruq_jax.methods.monte_carlo import MonteCarlo
from ruq_jax.methods.ru_sais.method import RUSAIS
from ruq_jax.methods.sequential.method import SequentialMonteCarlo
from ruq_jax.methods.sis import SIS, ConditionalSampling
from ruq_jax.methods.subset import BUS, SubsetSimulation
from ruq_jax.planning.inspection import Inspection
from ruq_jax.planning.plan_inspections import plan_inspections
from ruq_jax.planning.result import Plan
from ruq_jax.problem.equivalent import as_inequality
from ruq_jax.problem.numpyro_model import from_numpyro
from ruq_jax.problem.observations import Bound, Detection, Inequality, LogLikelihood, Measurement
from ruq_jax.problem.passage import first_passage
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import Repair
from ruq_jax.problem.systems import cut_sets, elements, failed_share, parallel, series
from ruq_jax.report.page import save_report
from ruq_jax.results.design_values import DesignValues
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import EstimateWarning, Status
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.solvers.command import Command
from ruq_jax.studies.calibrate import calibrate
from ruq_jax.studies.calibration import Calibration
from ruq_jax.studies.compare import compare
from ruq_jax.studies.comparison import Comparison
from ruq_jax.studies.conditional import conditional
from ruq_jax.studies.conditioning.anchored import Anchored
from ruq_jax.studies.conditioning.initialized_sis import InitializedSIS
from ruq_jax.studies.conditioning.result import Conditional
from ruq_jax.studies.design import Design, design
from ruq_jax.studies.design_values import design_values
from ruq_jax.studies.exceedance import exceedance
from ruq_jax.studies.lifetime import lifetime
from ruq_jax.studies.replicate import replicate
from ruq_jax.studies.sensitivity import Sensitivity, sensitivity
from ruq_jax.studies.service_life.result import Lifetime
from ruq_jax.studies.study import Study
from ruq_jax.surrogates.model import surrogate
from ruq_jax.version import __version__

__all__ = [
    "ActiveLearning",
    "Anchored",
    "Auto",
    "BUS",
    "Beta",
    "BlackBox",
    "Bound",
    "Calibration",
    "ClaytonCopula",
    "Command",
    "Comparison",
    "Conditional",
    "ConditionalSampling",
    "CrossEntropy",
    "CustomMethod",
    "CustomProposal",
    "Design",
    "DesignValues",
    "Detection",
    "DirectionalSampling",
    "Discrete",
    "EstimateWarning",
    "Exponential",
    "FORM",
    "FrankCopula",
    "Frechet",
    "GEV",
    "Gamma",
    "Gaussian",
    "GaussianCopula",
    "GaussianMixture",
    "GeneralizedPareto",
    "Gumbel",
    "GumbelCopula",
    "GumbelMin",
    "ImportanceSampling",
    "ImprovedCrossEntropy",
    "Inequality",
    "InitializedSIS",
    "Inputs",
    "Inspection",
    "Lifetime",
    "LineSampling",
    "LogLikelihood",
    "LogNormal",
    "Maximum",
    "Measurement",
    "Minimum",
    "Mixture",
    "MonteCarlo",
    "Normal",
    "OutsideSphere",
    "Plan",
    "Problem",
    "RUSAIS",
    "RandomField",
    "Repair",
    "Result",
    "SIS",
    "SORM",
    "Samples",
    "Sensitivity",
    "SequentialMonteCarlo",
    "SpectralProcess",
    "Status",
    "StudentT",
    "StudentTCopula",
    "Study",
    "SubsetSimulation",
    "Triangular",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "VonMisesFisherMixture",
    "Weibull",
    "__version__",
    "as_inequality",
    "calibrate",
    "catalog",
    "compare",
    "conditional",
    "contour",
    "cut_sets",
    "design",
    "design_values",
    "elements",
    "enable_cache",
    "estimate",
    "exceedance",
    "failed_share",
    "first_passage",
    "from_numpyro",
    "from_vine",
    "lifetime",
    "load",
    "parallel",
    "parts",
    "plan_inspections",
    "plots",
    "read_measurements",
    "read_stages",
    "replicate",
    "save",
    "save_csv",
    "save_report",
    "sensitivity",
    "series",
    "spectra",
    "surrogate",
    "to_pandas",
]
