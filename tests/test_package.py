import ast
import inspect
import os
import shutil
import subprocess
import sys

import pytest

import isoate
from tests.support import ROOT

LAYERS = [
    "_version", "exceptions",
    "_util", "_data", "_inference", "_paper", "_matching", "_calibration", "_records",
    "_checks", "_weighting", "_report", "_storage", "_results", "_estimators", "_designs",
    "simulation", "datasets", "__init__",
]  # fmt: skip


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_example_outside_the_checkout(tmp_path, route):
    source, site, pip = tmp_path / "source", tmp_path / "site", (sys.executable, "-m", "pip")
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"
    shutil.copytree(
        ROOT / "isoate", source / "isoate", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, source)
        (target,) = tmp_path.glob("isoate-*.whl")
    elif shutil.which("git"):
        git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *arguments)
        target = f"git+{source.as_uri()}"
    else:
        pytest.skip("needs git")
    run(*pip, "install", *offline, "--target", site, target)
    example = (ROOT / "docs/examples/nhefs.py").read_text()
    code = f"{example}\nprint(isoate.__file__, len(isoate.simulation.published_tables()))"
    output = run(
        sys.executable, "-c", code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)}
    )
    assert " 3.32" in output
    assert str(site) in output


def test_start_up_leaves_the_heavy_modules_alone():
    loaded = run(sys.executable, "-c", "import sys, isoate; print(*sys.modules)").split()
    heavy = {"statsmodels.api", "scipy.interpolate", "matplotlib", "sklearn", "stargazer", "dask"}
    assert not heavy & set(loaded)


def test_each_layer_imports_only_from_those_before_it():
    for path in (ROOT / "isoate").rglob("*.py"):
        layer = path.relative_to(ROOT / "isoate").parts[0].removesuffix(".py")
        assert layer in LAYERS, f"Give {layer} a place among the layers."
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("isoate."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


INFERENCE_ONLY = {
    "Resampler", "chosen_units", "stream", "default_rng", "normal_draws", "joint_covariance",
    "unit_covariance", "unit_totals", "cov", "EstimateSet",
}  # fmt: skip


def inference_in(code):
    """Name the calls that compute a covariance or draw, or that set one by hand."""
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    names = {getattr(x.func, "id", None) or getattr(x.func, "attr", None) for x in calls}
    keywords = {keyword.arg for call in calls for keyword in call.keywords}
    return (names & INFERENCE_ONLY) | (keywords & {"covariance", "draws"})


def test_no_design_has_inference_of_its_own():
    assert inference_in("replace(x, draws=Resampler(parts).run())") == {"draws", "Resampler"}
    package = ROOT / "isoate"
    for path in [*package.glob("_designs/**/*.py"), *package.glob("_results/*.py")]:
        found = inference_in(path.read_text("utf-8"))
        # An E-value needs the outcome's spread.
        assert found <= ({"cov"} if path.name == "sensitivity.py" else set()), path


def test_every_public_method_has_an_example():
    public = [getattr(isoate, name) for name in isoate.__all__]
    classes = [x for x in public if isinstance(x, type) and not issubclass(x, Exception | str)]
    methods = [getattr(kind, name) for kind in classes for name in dir(kind) if name[0] != "_"]
    functions = [each for each in public + methods if inspect.isroutine(each)]
    assert not [each.__qualname__ for each in functions if ">>>" not in each.__doc__]
