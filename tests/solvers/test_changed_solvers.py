"""Old values never answer for an edited solver, and an unchanged one resumes."""

import json
import pathlib
import shutil
import sys

import jax
import numpy as np
import pytest

import ruq_jax as ruq
from ruq_jax.solvers import spot_check
from tests.fixtures import freeze

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
IMPORTS = "import argparse, dataclasses, fractions, functools, re, numpy as np\n"
# Each defines factor(x) = 2. The edit is to put 3 for the 2.
FACTORS = {
    "updated dict": 'params = {"k": 2}\ndef factor(x):\n params.update(x)\n return params["k"]',
    "nested dict": 'p = {"steel": {"k": 2}}\ndef factor(x):\n p["steel"].update(x)\n return p["steel"]["k"]',
    "written list": 'loads = [0, 2]\ndef factor(x):\n loads[0] = x["a"]\n return loads[1]',
    "written array": 'K = np.zeros(5000); K[1] = 2\ndef factor(x):\n K[0] = x["a"]\n return K[1]',
    "static method": "class S:\n @staticmethod\n def k(): return 2\ndef factor(x): return S.k()",
    "class method": "class S:\n @classmethod\n def k(cls): return 2\ndef factor(x): return S().k()",
    "post init": "@dataclasses.dataclass\nclass S:\n def __post_init__(self): self.k = 2\nfactor = lambda x: S().k",
    "operator": "class S:\n def __getitem__(self, i): return 2\ndef factor(x): return S()[0]",
    "cached property": "class S:\n @functools.cached_property\n def k(self): return 2\nfactor = lambda x: S().k",
    "pattern": 'DIGIT = re.compile("[2]")\ndef factor(x): return int(DIGIT.search(str(0x17))[0])',
    "pattern's method": 'find = re.compile("[2]").findall\ndef factor(x): return int(find(str(0x17))[0])',
    "namespace": "args = argparse.Namespace(k=2)\ndef factor(x): return args.k",
    "fraction": "K = fractions.Fraction(2)\ndef factor(x): return float(K)",
}
# The points that are recorded do not depend on the factor, so repeating them would show nothing.
SOLVE = '\ndef solve(x):\n k = factor(x)\n return {"g": x["a"] * (k if x["a"] > 100 else 1)}'


def script(source):
    variables = {"__name__": __name__}
    exec(IMPORTS + source, variables)
    return variables


def solve_at(box, points):
    rows = np.array(points, float)[:, None]
    values, charged = box._solve({"a": ()}, rows, np.ones(len(rows), bool))
    return values[:, 0].tolist(), int(charged.sum())


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "calls.jsonl"


def run(journal, solver, points=(1, 2, 3), **settings):
    return solve_at(ruq.BlackBox(solver, ["g"], journal=journal, **settings), points)


@pytest.mark.parametrize("kind", FACTORS)
def test_an_edit_is_seen_where_no_recorded_output_depends_on_it(journal, kind):
    source = FACTORS[kind] + SOLVE
    solver = script(source)["solve"]
    assert run(journal, solver) == ([1, 2, 3], 3)
    for unchanged in (solver, script(source)["solve"]):  # in the same process, and in a new one
        assert run(journal, unchanged) == ([1, 2, 3], 0)
    edited = script(source.replace("2", "3"))["solve"]
    assert (solver({"a": 1000})["g"], edited({"a": 1000})["g"]) == (2000, 3000)
    before = journal.read_bytes()
    with pytest.raises(ValueError, match="another solver, which differs in"):
        run(journal, edited)
    assert journal.read_bytes() == before


def test_a_global_set_after_the_black_box_was_made_counts_as_it_was_used(journal):
    def started(at_first, later):
        variables = script(f"k = {at_first}\nfactor = lambda x: k" + SOLVE)
        box = ruq.BlackBox(variables["solve"], ["g"], journal=journal)
        variables["k"] = later
        return solve_at(box, [1, 2])

    assert [started(1, 2), started(1, 2), started(2, 2)] == [([1, 2], 2), ([1, 2], 0), ([1, 2], 0)]
    with pytest.raises(ValueError, match="differs in `k`"):
        started(1, 3)


EDITS = {
    "global": ("k = 2\nfactor = lambda x: k", "k = {}"),
    "updated dict": (FACTORS["updated dict"], 'params["k"] = {}'),
    "written array": (FACTORS["written array"], "K[1] = {}"),
    "namespace": (FACTORS["namespace"], "args.k = {}"),
    "attribute": ("class S: pass\ns = S(); s.k = 2\nfactor = lambda x: vars(s)[chr(107)]", "s.k = {}"),
}


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_between_calls_is_computed_anew_or_with_a_journal_refused(journal, kind):
    source, edit = EDITS[kind]
    variables = script(source + SOLVE)
    plain, journalled = (ruq.BlackBox(variables["solve"], ["g"], journal=path) for path in (None, journal))
    assert plain({"a": 1000}) == {"g": 2000} and journalled({"a": 1}) == {"g": 1}
    assert solve_at(plain, [1000]) == ([2000], 0)
    exec(edit.format(3), variables)
    assert plain({"a": 1000}) == {"g": 3000}
    for _ in range(2):
        with pytest.raises(ValueError, match="another solver"):
            journalled({"a": 2000})
    exec(edit.format(2), variables)
    assert solve_at(journalled, [1, 2000]) == ([1, 4000], 1)


def test_an_estimate_follows_a_global_also_if_the_solver_is_slow_to_fingerprint(journal):
    variables = script("k = 0\nMESH = list(range(50_000))\nsolve = lambda x: {'g': k + MESH[0] - x['a']}")
    inputs = ruq.Inputs({"a": ruq.Normal(mean=0, std=1)})
    boxes = [ruq.BlackBox(variables["solve"], ["g"], journal=path) for path in (None, journal)]
    plain, journalled = (ruq.Problem(inputs, lambda x: x["g"], box) for box in boxes)
    key, method = jax.random.key(0), ruq.MonteCarlo(samples=400)
    before = ruq.estimate(key, plain, method)
    assert (
        ruq.estimate(key, plain, method).calls == 0 and ruq.estimate(key, journalled, method).pf == before.pf
    )
    variables["k"] = 1
    assert abs(before.pf - 0.5) < 0.1 and abs(ruq.estimate(key, plain, method).pf - 0.159) < 0.07
    with pytest.raises(ValueError, match="differs in `k`"):
        ruq.estimate(key, journalled, method)


class Assessment:
    def __init__(self, journal):
        self.stiffness, self.results = 2.0, []
        self.box = ruq.BlackBox(self.solve, ["g"], journal=journal)

    def solve(self, x):
        return {"g": self.stiffness * x["a"]}

    def assess(self):
        self.results.append(solve_at(self.box, [1, 2]))
        return self.results[-1]


def test_what_the_solver_does_not_read_may_change(journal):
    for assessment in (Assessment(None), Assessment(journal)):
        assert [assessment.assess(), assessment.assess()] == [([2, 4], 2), ([2, 4], 0)]
    assert Assessment(journal).assess() == ([2, 4], 0)
    for seed, calls in ((1, 3), (2, 0)):
        solver = script(FACTORS["namespace"].replace("k=2", f"k=2, seed={seed}") + SOLVE)["solve"]
        assert run(journal.with_name("other"), solver) == ([1, 2, 3], calls)


def test_a_solver_may_name_an_object_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "mesh.npz", nodes=np.ones(3))
    with np.load(tmp_path / "mesh.npz") as archive:
        nodes = archive["nodes"]
    assert run(None, lambda x: {"g": nodes.sum(), "source": archive}, [1]) == ([3], 1)


def test_a_trial_call_that_fills_the_solvers_array_is_no_change(journal):
    source = 'K = np.zeros(3)\ndef factor(x):\n K[:2] = x["a"], 7\n return K[1]' + SOLVE
    tried = script(source)["solve"]
    tried({"a": 5})
    assert [run(journal, tried), run(journal, script(source)["solve"])] == [([1, 2, 3], 3), ([1, 2, 3], 0)]


@pytest.fixture
def hidden(tmp_path):
    """A solver whose formula is in a file, which no fingerprint sees, and which logs its calls to another."""
    formula, log = tmp_path / "formula", tmp_path / "log"

    def solve(x):
        with log.open("a") as file:
            file.write(".")
        count = len(log.read_text())
        return {"g": eval(formula.read_text(), {"a": x["a"], "noise": np.random.default_rng(count).normal()})}

    def with_formula(text):
        formula.write_text(text)
        return solve

    with_formula.calls = lambda: len(log.read_text())
    return with_formula


POINTS = np.random.default_rng(0).permutation(np.arange(1.0, 101))


@pytest.mark.parametrize(
    ("edited", "finding"),
    [
        ("a * 1.01", r"g was \d+ and is now"),
        ("min(a, 99)", "At a = 100, g was 100 and is now 99"),
        ("a * 1.5 + 0.1 * noise", "g was"),
        ("a / (a > 1)", r"fails now \(ZeroDivisionError"),
    ],
)
def test_repeated_calls_show_an_edit_that_no_fingerprint_sees(journal, hidden, edited, finding):
    expected, _ = run(journal, hidden("a"), POINTS)
    before = journal.read_bytes()
    with pytest.raises(ValueError, match=f"no longer gives the results in the journal .*{finding}"):
        run(journal, hidden(edited), [500])
    assert journal.read_bytes() == before
    assert (
        run(journal, hidden(edited), POINTS, spot_check=False)
        == run(journal, hidden("a"), POINTS)
        == (expected, 0)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ["a + 1e-6 * noise", "a + noise", "a / (noise < 1)", "a * 1e307"])
def test_noise_crashes_by_chance_and_infinities_are_no_change(journal, hidden, formula):
    first, _ = run(journal, hidden(formula), POINTS)
    for _ in range(5):
        np.testing.assert_equal(run(journal, hidden(formula), POINTS), (first, 0))


def test_a_slow_solver_repeats_one_call_and_none_whose_output_is_clipped(journal, hidden, monkeypatch):
    monkeypatch.setattr(spot_check, "SECONDS", -1)
    run(journal, hidden("min(a, 5)"), [1, 2, 8, 9])
    box = ruq.BlackBox(hidden("min(a, 5)"), ["g"], journal=journal)
    assert [box({"a": a})["g"] for a in (1, 2, 8)] == [1, 2, 5] and hidden.calls() == 4 + 1
    with pytest.raises(ValueError, match="At a = 2, g was 2 and is now 4"):
        run(journal, hidden("min(2 * a, 5)"))


def test_after_an_accepted_change_the_later_calls_are_checked(journal, hidden):
    run(journal, hidden("a"))
    with pytest.warns(UserWarning, match="unchecked. Remove accept_changed_solver"):
        assert run(journal, hidden("2 * a"), [1, 4], accept_changed_solver=True) == ([1, 8], 1)
    assert run(journal, hidden("2 * a"), [1, 4]) == ([1, 8], 0)
    with pytest.raises(ValueError, match="g was 8 and is now 12"):
        run(journal, hidden("3 * a"))


def test_a_journal_answers_with_a_warning_where_its_program_is_missing(journal, tmp_path):
    (program := tmp_path / "program").symlink_to(sys.executable)
    command = ruq.Command([program, "-ISc", "pass"], read=lambda directory: {"g": 1.0})
    run(journal, command, [1])
    program.unlink()
    with pytest.warns(UserWarning, match="used unchecked.*could not be started"):
        assert run(journal, command, [1]) == ([1], 0)


@pytest.mark.filterwarnings("ignore:The journal .* version 1")
def test_a_journal_of_version_1_answers_only_for_a_solver_that_agrees(journal):
    shutil.copy(FIXTURES / "release-0.1.0" / "journal.jsonl", journal)
    entry = json.loads(journal.read_text().splitlines()[1])
    box = ruq.BlackBox(lambda x: {"g": 2 - x["a"] - x["b"]}, ["g"], journal=journal)
    assert box(entry["x"]) == entry["outputs"]
    with pytest.raises(ValueError, match="no longer gives"):
        ruq.BlackBox(lambda x: {"g": 3 - x["a"] - x["b"]}, ["g"], journal=journal)(entry["x"])
    assert journal.read_bytes() == (FIXTURES / "release-0.1.0" / "journal.jsonl").read_bytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="The released fingerprint is that of Python 3.11."
)
def test_the_released_journal_of_version_2_knows_its_solver(journal):
    shutil.copy(FIXTURES / "release-0.2.0" / "journal.jsonl", journal)
    box = ruq.BlackBox(freeze.solver, {"g": (), "both": 2}, journal=journal)
    assert box({"a": 0.1, "b": 0.2})["g"] == 1.7
    assert journal.read_bytes() == (FIXTURES / "release-0.2.0" / "journal.jsonl").read_bytes()
