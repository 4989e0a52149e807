import pathlib
import subprocess
import sys
import zipfile

ROOT = pathlib.Path(__file__).parent.parent


def test_the_wheel_holds_both_packages_and_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    assert "ruq = ruq_jax.cli:main" in next(tmp_path.glob("*.dist-info/entry_points.txt")).read_text()
    script = "import ruq_kernels, ruq_jax.cli as cli; print(ruq_kernels.__file__, cli.__file__); cli.main(['list'])"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert printed.stdout.count(str(tmp_path)) == 2
    assert "truss_stage2" in printed.stdout
