"""``compare``: its studies, its statistics and their errors, its checkpoint, and its outputs."""

import functools
import json

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import ruq_jax as ruq
from ruq_jax.cli import main
from ruq_jax.scheduling.checkpoints import Checkpoint
from ruq_jax.studies import comparison as tables
from tests.support.studied import METHOD, REFERENCE, RUNS, assert_same, plain, problem, study

KEY = jax.random.key(0)
METHODS = {"500": METHOD, "=2 × $500$": ruq.MonteCarlo(samples=1000)}


def compared(runs=RUNS, methods=METHODS, **options):
    problems = {"weak/../bar": problem(), "unknown": problem(1.0)}
    return ruq.compare(KEY, problems, methods, runs=runs, references={"weak/../bar": REFERENCE}, **options)


usual = functools.cache(compared)


def test_each_pair_is_the_study_of_replicate_with_the_figures_of_its_summary():
    assert_same(usual()["weak/../bar", "500"], plain())
    assert list(usual()) == [(name, method) for name in ("weak/../bar", "unknown") for method in METHODS]
    row, summary = usual().measures("weak/../bar", "500"), plain().summary(REFERENCE)
    for name in ("bias", "cov", "rmse", "coverage", "calls"):
        assert row[name].value == pytest.approx(getattr(summary, name))
    assert row["w"].value == pytest.approx(500 * summary.rmse**2) and row["ok"].value == 1
    assert 0 < row["seconds"].value < np.inf
    without = usual().measures("unknown", "500")
    assert np.isnan([without[name].value for name in ("bias", "rmse", "coverage", "w")]).all()
    assert without["cov"].value > 0 and "unknown" in repr(usual()).splitlines()[3].split(maxsplit=1)[1]


def test_the_standard_errors_are_the_spread_of_repeated_comparisons():
    runs = study(4000)
    rows = [
        tables._measures(runs[start : start + 100], REFERENCE, np.zeros((0, 2)))
        for start in range(0, 4000, 100)
    ]
    for name in ("bias", "cov", "rmse", "coverage", "w"):
        values, errors = np.array([row[name] for row in rows]).T
        assert abs(np.log(np.sqrt(np.mean(errors**2)) / values.std(ddof=1))) < 4 / np.sqrt(2 * 39)


def test_a_vector_of_limit_states_counts_with_the_mean_of_its_elements():
    both = problem(limit_state=lambda x: np.array([1.5, 0]) - x["load"])
    found = ruq.compare(KEY, {"both": both}, [METHOD], runs=RUNS, references={"both": [REFERENCE, 0.5]})
    summary, row = found["both", "MonteCarlo"].summary([REFERENCE, 0.5]), found.measures("both", "MonteCarlo")
    assert row["cov"].value == pytest.approx(summary.cov.mean())
    assert row["w"].value == pytest.approx(250 * np.mean(summary.rmse**2))


def test_a_comparison_resumes_and_grows_and_keeps_its_times(tmp_path, monkeypatch):
    rows, store = [], Checkpoint.store
    monkeypatch.setattr(
        Checkpoint, "store", lambda self, chunk, new: (rows.extend(new), store(self, chunk, new))
    )
    compared(30, {"500": METHOD}, checkpoint=tmp_path / "runs")
    grown = compared(checkpoint=tmp_path / "runs")
    again = compared(checkpoint=tmp_path / "runs")
    assert len(rows) == 4 * RUNS and [path.name for path in tmp_path.iterdir()] == ["runs"]
    for pair in usual():
        assert_same(again[pair], usual()[pair])
        assert again.measures(*pair)["seconds"].value == grown.measures(*pair)["seconds"].value
    with pytest.raises(ValueError, match="samples was 500 and is now 600"):
        compared(methods={"500": ruq.MonteCarlo(samples=600)}, checkpoint=tmp_path / "runs")


def test_it_is_saved_tabulated_and_drawn_with_its_names_as_text(tmp_path):
    ruq.save(tmp_path / "saved.npz", usual())
    loaded = ruq.load(tmp_path / "saved.npz")
    assert repr(loaded) == repr(usual()) and loaded.references["unknown"] is None
    table = ruq.to_pandas(loaded)
    assert table.shape == (4, 3 + 2 * len(tables.MEASURES))
    assert tuple(table.loc[0, ["bias", "bias_error"]]) == usual().measures("weak/../bar", "500")["bias"]
    ruq.save_csv(tmp_path / "table.csv", loaded)
    assert "'=2 × $500$" in (tmp_path / "table.csv").read_text("utf-8-sig")
    figure = ruq.plots.comparison(loaded)
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == ["relative RMSE, %", "COV, %"]
    assert figure.axes[0].containers[1][0].get_xydata()[0, 0] == 1000
    pyplot.close(figure)


def test_runs_that_fail_are_counted_and_their_pair_is_named():
    with pytest.warns(ruq.EstimateWarning, match="MonteCarlo on strong: "):
        found = ruq.compare(
            KEY, {"strong": problem(3.0)}, [METHOD], runs=RUNS, references={"strong": 1.35e-3}
        )
    assert 0 < found.measures("strong", "MonteCarlo")["ok"].value < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problems": ["parabol"]}, "parabola"),
        ({"problems": "parabola"}, "problems must be a dict"),
        ({"problems": [problem()]}, "each under a string"),
        ({"methods": {}}, "at least one"),
        ({"methods": [METHOD, METHOD]}, "have one name"),
        ({"methods": {"class": ruq.Auto}}, "the method 'class' on the problem 'parabola'"),
        ({"problems": ["parabola", "truss_stage1"], "methods": [ruq.SORM()]}, "the problem 'truss_stage1'"),
        ({"references": {"other": 0.1}}, "references has 'other'"),
        ({"references": {"parabola": 3.5}}, "must be a probability"),
        ({"references": 0.1}, "references must be a dict"),
        ({"checkpoint": True}, "must name a directory"),
        ({"runs": 0}, "runs must be at least 1"),
    ],
)
def test_a_bad_request_is_named_before_any_run(changes, message, monkeypatch):
    monkeypatch.setattr("ruq_jax.studies.replicate.map_runs", None)
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.compare(KEY, **{"problems": ["parabola"], "methods": [METHOD], "runs": 20} | changes)


def test_an_unknown_pair_is_named():
    with pytest.raises(KeyError, match="no method 'Auto'. It has '500'"):
        usual()["unknown", "Auto"]
    with pytest.raises(TypeError, match="Name a problem and a method"):
        usual()["unknown"]


def test_the_command_gives_the_same_rows_and_its_files(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    model = tmp_path / "compared_model.py"
    model.write_text(
        f"from tests.support import studied\nproblem = studied.problem()\nreference = {REFERENCE}"
    )
    words = ["compare", str(model), "--method", "MonteCarlo(samples=500)", "--runs", str(RUNS)]
    assert main([*words, "--json", "--save", str(tmp_path / "c.npz"), "--plot", str(tmp_path / "c.svg")]) == 0
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert row["bias"] == pytest.approx(plain().summary(REFERENCE).bias) and (tmp_path / "c.svg").exists()
    assert main(["show", str(tmp_path / "c.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == [row]
    assert main(["compare", "parabola", "truss_stage1", "--method", "SORM"]) == 2
    assert "the method 'SORM' on the problem 'truss_stage1'" in capsys.readouterr().err
    assert main(["compare", "parabola", "parabola"]) == 2 and "given twice" in capsys.readouterr().err
