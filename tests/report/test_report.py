"""The report draws only the conclusions that hold, and keeps users' text as text. Names reach every output."""

import hashlib
import pathlib
import re
import sys

import jax
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq
from ruq_jax.report import predictions
from ruq_jax.report.assessment import Assessment
from tests.fixtures import write
from tests.support.pages import Page

KEY = jax.random.key(0)
HOSTILE = '<script>alert("$x^$")</script>'
INPUTS = ruq.Inputs({"R": ruq.Normal(mean=50, std=4), "S": ruq.Normal(mean=30, std=3)})
PRIOR = ruq.Problem(INPUTS, lambda x: x["R"] - x["S"])
POSTERIOR = PRIOR.observe(ruq.Measurement("R", value=46, std=3))
BETA = 17.44 / np.hypot(2.4, 3)
NAMED = ruq.Problem(INPUTS, lambda x: {"shear": 55 - x["S"] + np.arange(12), HOSTILE: x["R"] - x["S"] - 10})


@pytest.fixture(scope="module")
def stages():
    problems = {"as built": PRIOR, HOSTILE: POSTERIOR}
    return {label: ruq.estimate(KEY, problem, keep_samples=True) for label, problem in problems.items()}


@pytest.fixture
def report(tmp_path):
    def write(*arguments, **options):
        ruq.save_report(tmp_path / "report.html", *arguments, **options)
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture(scope="module")
def page(stages, tmp_path_factory):
    """With the reading from a file, and with everything that an author can state."""
    folder = tmp_path_factory.mktemp("report")
    quoted = '"' + HOSTILE.replace('"', '""') + '"'
    (folder / "cores.csv").write_text(
        f"quantity,value,std,unit,date,{quoted}\nR,46,3,kN,2019-05-12,{quoted}\n"
    )
    problem = PRIOR.observe(ruq.read_measurements(folder / "cores.csv"))
    texts = {name: f"{name} {HOSTILE}" for name in ("author", "checker", "notes")}
    stated = {"units": {"R": "MN", "S": HOSTILE}, "renewed": "S", "reference_period": 50}
    title = f'"; }} </style>{HOSTILE}'
    ruq.save_report(folder / "report.html", stages, problem, 3.8, title=title, **texts, **stated)
    return Page(folder / "report.html")


def test_the_page_is_complete_self_contained_and_inert(page):
    assert "script" not in page.tags and not any("<script" in figure for figure in page.figures)
    assert page.addresses and all(address.startswith(("data:", "#")) for address in page.addresses)
    for words in ("β = 3.8 is met", "measured as 46", "Before the data", "50 years", f"notes {HOSTILE}"):
        assert words in page.text
    assert ["Limit state g", 'lambda x: x["R"] - x["S"]'] in page.rows and ["Surrogate", "None"] in page.rows
    assert page.rows_after("Date", "Signature") == {
        "Prepared by": [f"author {HOSTILE}", "", ""],
        "Checked by": [f"checker {HOSTILE}", "", ""],
    }


def test_the_page_keeps_the_other_columns_of_the_file_and_notices_another_unit(page):
    assert page.rows_after("Row in file", "date", HOSTILE)["1"][-3:] == ["2", "2019-05-12", HOSTILE]
    digest, path = page.listing("cores.csv").splitlines()[-1].split("  ")
    assert digest == hashlib.sha256(pathlib.Path(path).read_bytes()).hexdigest() and path.endswith(
        "cores.csv"
    )
    assert "R is given in MN and in kN" in page.text
    assert any(
        ">date<" in figure and ">R [MN]<" in figure and ">measured<" in figure for figure in page.figures
    )


def test_the_posterior_and_the_alpha_values_are_those_of_the_closed_form(page):
    size = int(re.search(r"effective size of ([\d,]+)", page.text)[1].replace(",", ""))
    cells = page.rows_after("Mean", "Standard deviation", "5 %", "Median", "95 %")["R [MN]"]
    exact = [47.44, 2.4, *(47.44 + 2.4 * special.ndtri([0.05, 0.5, 0.95]))]
    # The error of a 5 % fractile is 2.1 times that of the mean.
    np.testing.assert_allclose(list(map(float, cells[1:])), exact, atol=0.05 + 4 * 2.1 * 2.4 / np.sqrt(size))
    assert cells[0] == "50 (43.4 to 56.6)"
    alphas = {name: cells[-1] for name, cells in page.rows_after("Design value", "α").items()}
    assert (alphas["R [MN]"], alphas[f"S [{HOSTILE}]"]) == ("+0.62", "-0.78")


def test_nobody_is_advised_to_learn_a_future_load(page, report, stages):
    shares = page.rows_after("Before the data", "After the data")
    assert list(shares)[:2] == ["R", "S (renewed: cannot be learnt)"]
    assert shares["S (renewed: cannot be learnt)"][1] > shares["R"][1]
    assert all(re.fullmatch(r"0\.\d\d \(0\.\d\d to [01]\.\d\d\)", cell.strip()) for cell in shares["R"])
    assert "Of the variables that last, R says most" in page.text
    unstated = report(stages["as built"], PRIOR).text
    assert "advises no measurement" in unstated and "says most" not in unstated and "Not stated." in unstated


def test_the_script_on_the_page_repeats_the_numbers(page, stages):
    scope = {"problem": PRIOR, "observations": list(POSTERIOR.observations)}
    exec(page.listing("ruq.estimate("), scope)
    printed = page.rows_after("Key data", "Pf")
    for label, result in stages.items():
        assert scope["results"][label].log_pf == result.log_pf
        assert printed[label][-1] == f"{result.pf:.5e}"


def test_a_solver_is_described_with_its_files_and_never_called(report, stages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bar.py").write_text(f"# {HOSTILE}\nprint({{{{ S }}}})\n")
    (tmp_path / "mesh.txt").write_text("nodes")
    digests = {
        name: hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() for name in ("bar.py", "mesh.txt")
    }
    command = ruq.Command(
        [sys.executable, "bar.py"], "bar.py", lambda folder: {}, files="mesh.txt", keep=True
    )
    problem = ruq.Problem(
        INPUTS, lambda x: x["R"] - x["effect"], ruq.BlackBox(command, ["effect"], timeout=9)
    )
    (tmp_path / "bar.py").write_text("edited since")
    page = report(stages["as built"], problem)
    assert not (tmp_path / "ruq-calls").exists()
    assert ["Solver's command", f"{sys.executable} bar.py"] in page.rows and "may take 9 s" in page.text
    assert page.listing("{{ S }}").startswith(f"# {HOSTILE}") and "script" not in page.tags
    assert {f"{digest}  {name}" for name, digest in digests.items()} < set(
        page.listing("mesh.txt").split("\n")
    )
    # No design point can be searched for, so the α values are from the samples. Their mean has a std of 0.8 / √200.
    alphas = page.rows_after("Mean at failure", "α")
    np.testing.assert_allclose([float(alphas[name][-1]) for name in "RS"], [0.8, -0.6], atol=0.06)


def test_a_learnt_surrogate_is_named_with_its_audit(report):
    result = ruq.load(pathlib.Path(write.__file__).parent / "release-0.2.0" / "files" / "active_learning.npz")
    page = report(result, write.problem())
    ((*_, audit, before, after, _, _, _),) = list(page.rows_after("Correction", "COV", "Status").values())
    assert f"Yes, audited by {result.details['audit_calls']} calls" in page.text
    assert int(audit) == result.details["audit_calls"] and after == f"{result.pf:.3e}"
    assert before == f"{np.exp(result.details['surrogate_log_pf']):.3e}"


@pytest.mark.slow
def test_an_estimate_on_a_surrogate_shows_the_true_model_and_draws_no_conclusion(report):
    def solver(x):
        return {"effect": 1.2 * x["S"]}

    problem = ruq.Problem(INPUTS, lambda x: x["R"] - x["effect"], ruq.BlackBox(solver, ["effect"]))
    learnt = ruq.estimate(KEY, problem, ruq.ActiveLearning(), keep_samples=True)
    page = report(learnt, problem, 2.0)
    assert "on the surrogate" in page.text and page.rows_after("Design value", "α")["R"][-1] == "+0.74"
    cheap = ruq.surrogate(problem, learnt)
    page = report(ruq.estimate(KEY, cheap), cheap, 2.0)
    assert "No conclusion" in page.text and "Its own error is not in the intervals" in page.text
    assert "1.2 * x" in page.listing("def solver") and "training" in page.rows_after("COV", "Status")


@pytest.mark.slow
def test_form_on_a_solver_has_alpha_values_without_further_calls(report):
    calls = []
    box = ruq.BlackBox(lambda x: calls.append(x) or {"g": x["R"] - x["S"]}, ["g"])
    problem = ruq.Problem(INPUTS, ruq.series(lambda x: x["g"], lambda x: 90 - x["S"]), box)
    result = ruq.estimate(KEY, problem, ruq.FORM())
    count = len(calls)
    page = report(result, problem)
    assert page.rows_after("Design value", "α")["R"] == ["37.2", "+0.80"] and len(calls) == count
    assert ["Failure", "g1 ≤ 0, or g2 ≤ 0"] in page.rows and ["g2", 'lambda x: 90 - x["S"]'] in page.rows


def test_the_bands_of_a_measured_quantity_follow_the_time_and_the_data(stages):
    inputs = ruq.Inputs({"R": INPUTS["R"], "S": INPUTS["S"], "t": 0.0})
    problem = ruq.Problem(inputs, lambda x: x["left"] - x["S"], lambda x: {"left": x["R"] - x["t"]})
    problem = problem.observe(ruq.Measurement("left", value=41, std=3, time=5))  # As R = 46 does.
    times = np.array([0.0, 5, 20])
    before, after = predictions.predictions(Assessment({"read": stages[HOSTILE]}, problem), ["left"], times)
    scores = special.ndtri([0.05, 0.5, 0.95])[:, None]
    np.testing.assert_allclose(before["left"], 50 + 4 * scores - times, atol=0.05)
    np.testing.assert_allclose(after["left"], 47.44 + 2.4 * scores - times, atol=4 * 2.1 * 2.4 / np.sqrt(512))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": {"r": "MPa"}}, "Did you mean 'R'"),
        ({"units": "MPa"}, "dict of text by name"),
        ({"renewed": ["load"]}, "renewed takes random variables"),
        ({"reference_period": "50 years"}, "positive number of years"),
        ({"author": ["A", "B"]}, "author must be text"),
    ],
)
def test_wrong_particulars_are_refused(report, stages, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        report(stages, POSTERIOR, **options)


def test_a_target_is_met_only_if_the_whole_interval_keeps_it(report, stages):
    result = stages[HOSTILE]
    assert result.beta == pytest.approx(BETA, abs=0.02)
    assert "is missed" in report(result, POSTERIOR, 4.7).text
    assert " is met" not in report(result, POSTERIOR, float(result.beta) - 1e-4).text.split("Pf is the")[0]


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
@pytest.mark.slow
def test_conflicting_data_allow_no_conclusion(report):
    mistyped = PRIOR.observe(ruq.Measurement("R", value=460, std=3))
    text = report(ruq.estimate(KEY, mistyped), mistyped, 3.8).text
    assert "No conclusion" in text and "The value 460 for R is in conflict" in text


def test_a_result_of_other_data_is_refused_and_the_old_report_stays(report, stages, tmp_path):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="has 0 observations, but the problem has 1"):
        report(stages["as built"], POSTERIOR, 3.8)
    assert (tmp_path / "report.html").read_text() == "old"


def test_names_reach_the_printout_the_table_the_file_the_plot_and_the_page(report, tmp_path):
    result = ruq.estimate(KEY, NAMED, ruq.FORM())
    assert result.names[-2:] == ("shear[11]", HOSTILE) and result.pf[-1] == pytest.approx(special.ndtr(-2))
    assert HOSTILE in repr(result) and "shear[11]" not in repr(result)  # The worst ten of thirteen.
    assert HOSTILE in ruq.to_pandas(result).to_numpy()
    ruq.save(tmp_path / "named.npz", result)
    assert ruq.load(tmp_path / "named.npz").names == result.names
    ruq.plots.beta_profile(result).savefig(tmp_path / "named.png")  # Mathematics in a label would raise here.
    page = report(result, NAMED, 3.8)
    assert "script" not in page.tags and HOSTILE in page.text and "missed" in page.text


@pytest.mark.parametrize(("margins", "message"), [({}, "empty dict"), ({1: 1.0}, "must be words")])
def test_bad_names_are_refused(margins, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.Problem(INPUTS, lambda x: margins)


def test_the_overview_shows_the_variable_that_matters():
    inputs = ruq.Inputs({f"x{index}": ruq.Normal(mean=0, std=1) for index in range(12)})
    problem = ruq.Problem(inputs, lambda x: 2 - x["x11"])
    problem = problem.observe(ruq.Measurement(f"x{index}", value=1, std=1) for index in range(10))
    result = ruq.estimate(KEY, problem, ruq.MonteCarlo(samples=100_000), keep_samples=True)
    axes = ruq.plots.overview({"surveyed": result}, problem, 3.0).findobj(
        lambda one: hasattr(one, "get_xlabel")
    )
    assert "x11" in [ax.get_xlabel() for ax in axes] and "β" in [ax.get_ylabel() for ax in axes]


@pytest.mark.slow
def test_the_script_for_a_service_life_repeats_its_numbers(report):
    inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "load": ruq.Normal(mean=0, std=1), "t": 0.0})
    problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"] - x["load"])
    observations = [ruq.Measurement("rate", value=1.2, std=0.5, time=2)]
    settings = {"renewed": "load", "reference_period": 1, "survived": 2}
    life = ruq.lifetime(KEY, problem.observe(observations), np.arange(1, 16) / 3, **settings)
    scope = {"problem": problem, "observations": observations}
    exec(report(life, problem.observe(observations)).listing("ruq.lifetime("), scope)
    np.testing.assert_array_equal(scope["results"]["with the data"].hazard.log_pf, life.hazard.log_pf)
    with pytest.raises(ValueError, match="has its own renewed"):
        report(life, problem.observe(observations), reference_period=50)
