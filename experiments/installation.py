"""Install a wheel, and the last commit by its git URL, into fresh environments, and use each outside the checkout."""

import pathlib
import subprocess
import sys
import tempfile
import venv

ROOT = pathlib.Path(__file__).parents[1]
USE = """
import pathlib, sys
import jax
import ruq_jax as ruq

assert pathlib.Path(ruq.__file__).is_relative_to(sys.prefix), ruq.__file__
key = jax.random.key(0)
entry = ruq.catalog.get("linear_2")
result = ruq.estimate(key, entry.problem)
study = ruq.replicate(key, entry.problem, runs=8).summary(entry.reference)
curve = ruq.exceedance(key, entry.problem, "u[0]", down_to=1e-3)
wear = ruq.Problem(ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0}), lambda x: 10 - x["rate"] * x["t"])
gauge = ruq.Inspection("rate", cost=1, std=0.1)
plan = ruq.plan_inspections(key, wear, range(1, 9), inspection=gauge, repair_cost=20, failure_cost=1000)
assert result.ok and study.statuses == {"ok": 8} and curve.ok and plan.ok
print(f"{ruq.__version__}: beta {result.beta:.2f}, quantile {curve.quantile(1e-3):.2f}, plan {plan.cost:.2f}")
"""


def install_and_use(requirement: str, folder: pathlib.Path) -> None:
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", requirement], check=True)
    subprocess.run([python, "-I", "-c", USE], cwd=folder, check=True)
    subprocess.run([folder / "bin" / "ruq", "--version"], cwd=folder, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        install_and_use(str(next(folder.glob("*.whl"))), folder / "from-wheel")
        install_and_use(f"git+{ROOT.as_uri()}", folder / "from-git")


if __name__ == "__main__":
    main()
