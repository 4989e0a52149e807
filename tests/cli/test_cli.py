"""The ``ruq`` command, run in this process."""

import hashlib
import json
import pathlib
import shlex
import shutil
import sys

import jax
import numpy as np
import pandas
import pytest
from scipy.stats import norm

import ruq_jax as ruq
from ruq_jax.cli import commands, main
from ruq_jax.cli.loading import parse_method
from ruq_jax.compilation import cache as programs
from ruq_jax.compilation import stage_programs
from tests.support.pages import Page
from tests.support.studied import compilations

MODEL = """
import ruq_jax as ruq
print("loading")
inputs = ruq.Inputs({"load": ruq.Normal(mean=0, std=1), "wind": ruq.Normal(mean=0, std=1)})
problem = ruq.Problem(inputs, lambda x: 2.0 - x["load"] - x["wind"])
reference = 0.0786496
"""
CHEAP = ("--method", "MonteCarlo(samples=4e3)")
SETTINGS = (
    "jax_enable_x64",
    "jax_compilation_cache_dir",
    "jax_enable_compilation_cache",
    "jax_persistent_cache_min_compile_time_secs",
)


@pytest.fixture
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def forget_programs(monkeypatch):
    """Leaves only the programs on disk, as for a new process."""

    def forget():
        monkeypatch.setattr(stage_programs, "_stages", programs.RecentlyUsed())
        monkeypatch.setattr(programs, "_by_program_text", programs.RecentlyUsed())

    return forget


@pytest.fixture
def ruq_command(tmp_path, cache, monkeypatch, capsys):
    """Run in an empty directory with model.py, and put back what a command sets for its process."""
    before = {name: getattr(jax.config, name) for name in SETTINGS}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    def command(*words, jax_cache=None):
        jax.config.update("jax_compilation_cache_dir", jax_cache)
        try:
            return main(words), *capsys.readouterr()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        finally:
            programs.disable_cache()
            sys.modules.pop("model", None)
            for name, value in before.items():
                jax.config.update(name, value)

    return command


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_run_gives_the_number_that_python_gives(ruq_command):
    status, out, _ = ruq_command("run", "parabola", *CHEAP, "--seed", "5", "--save", "a.npz")
    result = ruq.estimate(
        jax.random.key(5), ruq.catalog.get("parabola").problem, ruq.MonteCarlo(samples=4000)
    )
    assert status == 0 and repr(result) in out and "reference Pf is 3.0163e-03" in out
    assert ruq_command("show", "a.npz")[1].strip() == repr(result)
    assert strict(ruq_command("show", "a.npz", "--json")[1])["pf"] == pytest.approx(
        float(result.pf), rel=1e-12
    )


def test_json_is_strict_and_alone_also_when_the_run_fails(ruq_command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.replace("2.0 -", "50.0 -"))
    status, out, err = ruq_command("run", "model.py", *CHEAP, "--json", "--float32", "--save", "a.npz")
    record = strict(out)
    assert (status, record["ok"], record["status"], err) == (1, False, "no failure found", "loading\n")
    assert (record["pf"], record["log_pf"], record["method"]["settings"]["samples"]) == (0, None, 4000)
    assert ruq.load("a.npz").log_pf.dtype == np.float32


def test_an_edited_model_gives_its_own_value_and_reuses_the_method(ruq_command, tmp_path, forget_programs):
    def run(source):
        (tmp_path / "model.py").write_text(source)
        forget_programs()
        with compilations() as seen:
            return strict(ruq_command("run", "model.py", *CHEAP, "--json")[1])["pf"], len(seen)

    first, compiled = run(MODEL)
    assert compiled > 3 and run(MODEL) == (first, 0)
    pf, compiled = run(MODEL.replace("std=1)}", "std=3)}"))
    assert pf > 2 * first and compiled == 0
    pf, compiled = run(MODEL.replace("2.0 -", "0.0 -"))
    assert pf > 0.45 and compiled == 1


RULE = """
import jax, numpy as np, ruq_jax as ruq
slopes = np.loadtxt("slopes.txt")
@jax.custom_jvp
def response(u):
    return u[0] + u[1]
response.defjvp(lambda u, du: (response(u[0]), slopes @ du[0]))
problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 3 - response(x["u"]))
"""


def test_changed_data_of_a_derivative_rule_are_seen(ruq_command, tmp_path):
    (tmp_path / "model.py").write_text(RULE)
    # With the wrong slopes FORM ends at (3, 0), finds a nearer failed point, and gives no answer.
    for slopes, beta in (("1 1", 3 / np.sqrt(2)), ("1 0", None)):
        (tmp_path / "slopes.txt").write_text(slopes)
        found = strict(ruq_command("run", "model.py", "--method", "FORM(starts=1)", "--json")[1])
        assert found["beta"] == pytest.approx(beta, abs=1e-2)


def test_the_cache_can_be_declined_or_be_that_of_jax(ruq_command, cache, tmp_path, forget_programs):
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    forget_programs()
    assert ruq_command("run", "model.py", *CHEAP, "--no-cache")[0] == 0
    forget_programs()
    reset_cache()
    try:
        assert ruq_command("run", "model.py", *CHEAP, jax_cache=str(tmp_path / "chosen"))[0] == 0
    finally:
        reset_cache()
    assert any((tmp_path / "chosen").iterdir()) and not any(cache.iterdir())


def test_a_saved_result_goes_on_when_the_next_inspection_comes(ruq_command, tmp_path):
    shutil.copy(pathlib.Path(__file__).parents[1] / "fixtures" / "version-1" / "result.npz", "last.npz")
    (tmp_path / "seen.csv").write_text("stage;quantity;value;std\n2019;load;1,0;1\n2024;wind;0,5;1\n")
    method = ("--method", "rusais(components=2, samples=200)", "--no-cache")
    words = ("run", "model.py", *method, "--measurements", "seen.csv", "--warm-start", "last.npz")
    status, out, _ = ruq_command(*words, "--save", "last.npz", "--json")
    (stage,) = strict(out)["stages"]
    assert (status, stage["stage"], strict(out)["reference"]) == (0, "stage 2024", None)
    assert stage["cov"] < 0.1
    assert stage["pf"] == pytest.approx(norm.sf(1.25), rel=4 * stage["cov"])
    assert ruq.load("last.npz").log_evidence == stage["log_evidence"]


def test_each_stage_has_all_the_data_so_far(ruq_command, tmp_path):
    (tmp_path / "seen.csv").write_text("stage,quantity,value,std\n2024,wind,1,1\n2019,load,0.5,1\n")
    status, out, _ = ruq_command("run", "model.py", *CHEAP, "--measurements", "seen.csv", "--csv", "out.csv")
    frame = pandas.read_csv("out.csv")
    assert (
        status == 0 and list(frame["label"]) == ["prior", "stage 2019", "stage 2024"] and "stage 2024" in out
    )
    exact = norm.sf([2 / np.sqrt(2), 1.75 / np.sqrt(1.5), 1.25])
    assert np.all(np.abs(frame["pf"] / exact - 1) < 4 * frame["cov"]) and np.all(frame["cov"] < 0.1)


def test_study_summarises_resumes_and_reports_failed_runs(ruq_command, tmp_path):
    words = ("study", "model.py", *CHEAP, "--checkpoint", "runs")
    status, out, _ = ruq_command(*words, "--runs", "1e2", "--json", "--save", "study.npz")
    record = strict(out)
    assert (status, record["runs"], record["statuses"]) == (0, 100, {"ok": 100})
    assert abs(record["bias"]) < 4 * record["cov"] / 10 and len(ruq.load("study.npz")) == 100
    assert "coverage" in ruq_command(*words)[1]
    status, _, err = ruq_command(*words, "--seed", "1")
    assert status == 2 and "the key was" in err
    (tmp_path / "model.py").write_text(MODEL.replace("mean=0", "mean=-20"))
    status, out, _ = ruq_command("study", "model.py", *CHEAP, "--runs", "3")
    assert status == 1 and "3 no failure found" in out


def test_a_black_box_runs_and_uses_the_cache(ruq_command, tmp_path, forget_programs):
    forget_programs()
    box = 'ruq.BlackBox(lambda x: {"y": x["load"] + x["wind"]}, outputs=["y"], vectorized=True)'
    (tmp_path / "model.py").write_text(f'{MODEL}boxed = ruq.Problem(inputs, lambda x: 2 - x["y"], {box})')
    plain, boxed = (
        strict(ruq_command("run", name, *CHEAP, "--json")[1]) for name in ("model.py", "model.py:boxed")
    )
    assert boxed["pf"] == plain["pf"] and boxed["reference"] is None
    forget_programs()
    with compilations() as seen:
        assert strict(ruq_command("run", "model.py:boxed", *CHEAP, "--json")[1]) == boxed
    assert not seen


def test_a_plot_is_written(ruq_command, tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    drawn, plots = [], type(sys)("plots")
    plots.overview = plots.study = lambda *arguments: drawn.append(arguments[:2]) or Figure()
    monkeypatch.setattr("ruq_jax.cli.commands.plots", plots)
    assert ruq_command("run", "model.py", *CHEAP, "--plot", "run.PNG")[0] == 0
    assert ruq_command("study", "model.py", *CHEAP, "--plot", "study.svg")[0] == 0
    (results, problem), (study, reference) = drawn
    assert results["prior"].failure_samples is not None and isinstance(problem, ruq.Problem)
    assert (len(study), reference) == (100, 0.0786496)
    assert (tmp_path / "run.PNG").read_bytes().startswith(b"\x89PNG") and "<svg" in (
        tmp_path / "study.svg"
    ).read_text()


def test_list_names_what_run_accepts(ruq_command):
    record = strict(ruq_command("list", "--json")[1])
    assert list(record["problems"]) == ruq.catalog.names()
    methods = ruq_command("list")[1].partition("default settings\n")[2].splitlines()
    assert [repr(parse_method(line)) for line in methods] == [line.strip() for line in methods]
    assert len(methods) == len(record["methods"]) > 10


def test_methods_are_written_as_in_python():
    assert parse_method("subset-simulation") == ruq.SubsetSimulation()
    assert parse_method("RUSAIS.as_published(samples=5e2)") == ruq.RUSAIS.as_published(samples=500)
    nested = parse_method("cross_entropy(family=GaussianMixture(components=3, safeguarded=false))")
    assert nested == ruq.CrossEntropy(family=ruq.GaussianMixture(components=3, safeguarded=False))


@pytest.mark.parametrize(
    ("words", "source", "message"),
    [
        ("run parabol", "", "Did you mean 'parabola'"),
        ("run absent.py", "", "There is no file absent.py"),
        ("run model.py", "x = 1", "does not define `problem`"),
        ("run model.py", "problem = 3", "must be a ruq.Problem, not a int"),
        ("run model.py", "x = 1\ny = z", "model.py, line 2: NameError"),
        ("run model.py", "x = (", "SyntaxError"),
        ("run model.py", "raise SystemExit", "exits when imported"),
        ("run model.py", MODEL.replace('x["wind"])', 'x["wnd"])'), "Did you mean 'wind'"),
        ("run model.py", MODEL.replace("2.0 -", 'max(x["load"], 0) -'), "line 5: The limit state branches"),
        ("run parabola --method subset", "", "Did you mean SubsetSimulation"),
        ("run parabola --method Auto(target=1)", "", "Did you mean target_cov"),
        ("run parabola --method Auto(0.1)", "", "by name"),
        ("run parabola --method Auto(", "", "Cannot read the method"),
        ("run parabola --method Auto(target_cov=5)", "", "between 0 and 1"),
        ("run parabola --method Auto(max_calls=open('x','w'))", "", "no family or proposal called 'open'"),
        ("run parabola --method BUS(samples=1e13)", "", "would fit"),
        ("run bimodal_update --method sorm", "", "cannot take a problem with observations"),
        ("run parabola --warm-start model.py", "x = 1", "not written by ruq-jax"),
        ("run parabola --warm-start absent.npz", "", "absent.npz: No such file"),
        ("run parabola --save absent/a.npz", "", "there is no directory"),
        ("run model.py --save model.py", MODEL, "would overwrite"),
        ("run parabola --measurements a.csv --csv ./a.csv", "", "would overwrite"),
        ("run parabola --plot a.txt", "", "ends in .png"),
        ("study parabola --reference 2", "", "reference must be a probability"),
        ("study parabola --runs 0", "", "whole number"),
        ("run parabola --seed -1", "", "whole number"),
        ("run parabola --time-zero 1990", "", "--time-zero needs --time-column"),
    ],
)
def test_errors_are_short_and_name_the_cause(ruq_command, tmp_path, words, source, message):
    (tmp_path / "model.py").write_text(source)
    status, out, err = ruq_command(*words.split())
    assert (status, out) == (2, "") and message in err and "Traceback" not in err
    assert [path.name for path in tmp_path.iterdir()] == ["model.py"]


def test_a_killed_run_leaves_the_files_of_its_finished_stages(ruq_command, tmp_path, monkeypatch):
    (tmp_path / "seen.csv").write_text("stage,quantity,value,std\n1,load,1,1\n2,wind,0.5,1\n")
    estimate = commands.estimate

    def killed_in_the_last_stage(key, problem, *rest, **keywords):
        if len(problem.observations) == 2:
            raise KeyboardInterrupt
        return estimate(key, problem, *rest, **keywords)

    monkeypatch.setattr(commands, "estimate", killed_in_the_last_stage)
    files = ("--csv", "out.csv", "--save", "out.npz")
    assert ruq_command("run", "model.py", *CHEAP, "--measurements", "seen.csv", *files)[0] == 130
    frame = pandas.read_csv("out.csv")
    assert list(frame["label"]) == ["prior", "stage 1"]
    assert ruq.load("out.npz").log_pf == pytest.approx(frame["log_pf"][1])


def test_a_conflict_reaches_the_printout_and_the_json(ruq_command, tmp_path):
    (tmp_path / "seen.csv").write_text("quantity,value,std\nload,28,1\n")
    words = ("run", "model.py", *CHEAP, "--measurements", "seen.csv")
    assert "The value 28 for load is in conflict" in ruq_command(*words)[1]
    (conflict,) = strict(ruq_command(*words, "--json")[1])["conflicts"]
    assert (conflict["quantity"], conflict["value"]) == ("load", 28)
    assert conflict["deviations"] == pytest.approx(28 / np.sqrt(2))


RELEASED_FILES = pathlib.Path(__file__).parents[1] / "fixtures" / "release-0.2.0" / "files"


@pytest.mark.parametrize(
    "kind",
    ["conditional_anchored", "design", "design_values", "dict", "lifetime", "sensitivity", "study", "vector"],
)
def test_every_kind_of_saved_file_is_shown(ruq_command, kind):
    path = str(RELEASED_FILES / f"{kind}.npz")
    saved = ruq.load(path)
    status, out, err = ruq_command("show", path, "--csv", "out.csv")
    assert (status, err) == (0, "")
    assert all(repr(item) in out for item in (saved.values() if isinstance(saved, dict) else [saved]))
    assert len(pandas.read_csv("out.csv")) == len(ruq.to_pandas(saved))
    status, out, err = ruq_command("show", path, "--json")
    assert (status, err) == (0, "") and strict(out).keys() & {"ok", "columns", "stages"}


def test_a_design_is_shown_with_its_numbers(ruq_command):
    found = ruq.load(RELEASED_FILES / "design.npz")
    ruq.save("parts.npz", {"design": found, "method": found.result.method})
    design, method = strict(ruq_command("show", "parts.npz", "--json")[1])["stages"]
    assert design["parameters"] == jax.tree.map(lambda leaf: leaf.tolist(), found.parameters)
    assert (design["ok"], design["cost"], design["result"]["beta"]) == (
        found.ok,
        found.cost,
        found.result.beta,
    )
    assert method["text"] == repr(found.result.method)
    row = ruq.to_pandas(found).iloc[0]
    parameters = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found.parameters)])
    assert (
        row[: len(parameters) + 1].tolist() == [*parameters, found.cost] and row["beta"] == found.result.beta
    )


AGEING = """
import ruq_jax as ruq
inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=1), "t": 0.0})
problem = ruq.Problem(inputs, lambda x: 6 - x["depth"], lambda x: {"depth": x["rate"] * x["t"]})
"""
OVER_TIME = (
    "run",
    "model.py",
    *CHEAP,
    "--times",
    "4,6",
    "--measurements",
    "seen.csv",
    "--time-column",
    "date",
)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2020", "--time-zero 1990-07-01"),
        ("20190512", "--time-zero 1990-07-01"),
        ("05.2019", "--time-zero 1990-07-01"),
        ("", "has no time"),
    ],
)
def test_a_time_that_does_not_fit_is_reported_before_any_analysis(
    ruq_command, tmp_path, monkeypatch, cell, message
):
    (tmp_path / "model.py").write_text(AGEING)
    (tmp_path / "seen.csv").write_text(f"stage,date,quantity,value,std\n1,2,depth,2,1\n2,{cell},depth,3,1\n")
    monkeypatch.setattr(commands, "lifetime", lambda *_, **__: pytest.fail("An analysis was started."))
    status, out, err = ruq_command(*OVER_TIME)
    assert (status, out) == (2, "") and "seen.csv: Row 3: " in err and message in err


def test_dates_are_assessed_as_ages(ruq_command, tmp_path):
    (tmp_path / "model.py").write_text(AGEING)
    (tmp_path / "seen.csv").write_text("date,quantity,value,std\n12.05.2019,depth,2,2\n")
    status, out, _ = ruq_command(*OVER_TIME, "--time-zero", "2017-05-12", "--json")
    curve = strict(out)["cumulative"]
    exact = norm.sf([1.5, 1.0], loc=1, scale=np.sqrt(0.5))  # At an age of 2 the reading halves the variance.
    assert status == 0 and max(curve["cov"]) < 0.04
    assert np.all(np.abs(curve["pf"] / exact - 1) < 4 * np.array(curve["cov"]))


WEARING = """
import ruq_jax as ruq
inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
gauge = ruq.Inspection("rate", cost=1, std=0.1)
"""
PLAN = ("plan", "model.py", "--times", "1:8", "--repair-cost", "20", "--failure-cost", "1000")


def test_a_plan_needs_one_inspection_in_the_file(ruq_command, tmp_path):
    status, _, error = ruq_command(*PLAN)
    assert status == 2 and "ruq.Inspection" in error
    (tmp_path / "model.py").write_text(WEARING + "other = gauge")
    assert "Choose one with --inspection" in ruq_command(*PLAN)[2]
    assert "must be a ruq.Inspection" in ruq_command(*PLAN, "--inspection", "inputs")[2]
    assert "only 2 components" in ruq_command(*PLAN, "--inspection=other", "--components=2", "--needed=3")[2]


@pytest.mark.slow
def test_a_plan_says_what_to_do_after_the_measurements(ruq_command, tmp_path):
    (tmp_path / "model.py").write_text(WEARING)
    (tmp_path / "readings.csv").write_text("year,quantity,value,std\n4,rate,2.2,0.1\n")
    table = ("--measurements", "readings.csv", "--time-column", "year")
    files = ("--save", "plan.npz", "--csv", "plan.csv", "--plot", "plan.png", "--report", "plan.html")
    status, text, _ = ruq_command(*PLAN, *table, *files)
    assert status == 0 and "Next: repair now, at t = 4." in text
    assert "Next: repair now" in (tmp_path / "plan.html").read_text() and (tmp_path / "plan.png").exists()
    assert pandas.read_csv(tmp_path / "plan.csv")["repairs"].tolist()[:4] == [0, 0, 0, 1]
    saved = json.loads(ruq_command("show", "plan.npz", "--json")[1])
    assert saved["ok"] and saved["today"] == 4 and saved["schedule"][0]["repair"] == [0]
    repaired = json.loads(ruq_command(*PLAN, *table, "--repaired", "4", "--json")[1])
    assert repaired["cost"] == pytest.approx(saved["cost"] - 20, abs=0.1)


NEIGHBOURLY = "import limits" + MODEL.replace("2.0", "limits.LIMIT") + 'units = {"load": "kN"}\n'


def follow_the_report(ruq_command, monkeypatch, page, original, copy):
    """In a new folder with only the files that the page lists, run the command that it gives."""
    copy.mkdir()
    for digest, name in (line.split("  ") for line in page.listing("  model.py").splitlines()):
        assert hashlib.sha256((original / name).read_bytes()).hexdigest() == digest
        shutil.copy(original / name, copy / name)
    monkeypatch.chdir(copy)
    sys.modules.pop("limits", None)
    assert ruq_command(*shlex.split(page.listing("ruq run").replace("\\\n", ""))[1:])[0] == 0
    return Page(copy / "report.html")


def test_a_checker_who_follows_the_report_gets_its_numbers(ruq_command, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "limits", raising=False)
    (tmp_path / "model.py").write_text(NEIGHBOURLY)
    (tmp_path / "limits.py").write_text("LIMIT = 2.0\n")
    people = ("--author", "A & B", "--checker", "C", "--notes", "One line,\nand it's two.")
    stated = ("--renewed", "wind", "--reference-period", "50", "--seed", "7", "--report", "report.html")
    assert ruq_command("run", "model.py", *CHEAP, *people, *stated)[0] == 0
    page = Page(tmp_path / "report.html")
    for words in ("A & B", "load [kN]", "50 years", "limits.LIMIT = 2.0", "wind (renewed"):
        assert words in page.text
    assert "  limits.py" in page.listing("  model.py")
    assert follow_the_report(ruq_command, monkeypatch, page, tmp_path, tmp_path / "copy").rows == page.rows
    sys.modules.pop("limits")


def test_the_options_of_a_report_are_checked_before_the_run(ruq_command, tmp_path):
    assert "--author needs --report" in ruq_command("run", "model.py", "--author", "A")[2]
    assert "--renewed needs --times" in ruq_command("run", "model.py", "--renewed", "wind")[2]
    report = ("run", "model.py", "--report", "report.html")
    (tmp_path / "model.py").write_text(MODEL + 'units = "SI"')
    _, text, error = ruq_command(*report, "--renewed", "wnd")
    assert "Did you mean 'wind'" in error and "leaves out the units" in error and not text
    (tmp_path / "model.py").write_text(WEARING)
    assert "--renewed needs --times here" in ruq_command(*report, "--renewed", "rate")[2]


@pytest.mark.slow
def test_the_report_of_a_service_life_has_the_coming_year_and_can_be_repeated(
    ruq_command, tmp_path, monkeypatch
):
    wall = pathlib.Path(__file__).parents[2] / "examples" / "wall"
    shutil.copy(wall / "wall.py", tmp_path / "model.py")
    shutil.copy(wall / "readings.csv", tmp_path)
    life = ("--times", "1:40", "--renewed", "pressure", "--target-beta", "3.3", "--report", "report.html")
    assert (
        ruq_command("run", "model.py", *life, "--measurements", "readings.csv", "--time-column", "year")[0]
        == 0
    )
    page = Page(tmp_path / "report.html")
    assert "19 (coming)" in page.rows_after("Status", "Target") and "Up to t = 19, β = 4.1" in page.text
    assert "pressure" not in page.text.partition("Of the variables that last")[2].partition("\n")[0]
    assert "Of the variables that last" in page.text and "2022-05-17" in page.text
    assert any(">thickness [mm]<" in figure and ">after the data<" in figure for figure in page.figures)
    assert follow_the_report(ruq_command, monkeypatch, page, tmp_path, tmp_path / "copy").rows == page.rows
