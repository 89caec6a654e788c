"""dissd works once installed, from a wheel or a git URL, outside the checkout.

To stay off the network, the new environment borrows this one's dependencies.
`scripts/check-install` does the same with nothing borrowed.
"""

import json
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from helpers import PROJECT, clinic


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_of_the_project(folder):
    shutil.copytree(
        PROJECT / "dissd", folder / "dissd", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(PROJECT / name, folder)
    return folder


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (("init",), ("add", "."), (*identity, "commit", "-m", "Add the project")):
        run("git", *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs(package, tmp_path):
    target, environment = package(copy_of_the_project(tmp_path / "source")), tmp_path / "env"
    venv.create(environment)
    libraries = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    (libraries / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    python, dissd = environment / "bin" / "python", environment / "bin" / "dissd"
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *offline, target, cwd=tmp_path)
    assert str(libraries) in run(python, "-c", "import dissd; print(dissd.__file__)", cwd=tmp_path)

    assert json.loads(run(dissd, "demo", "--json", cwd=tmp_path))["status"] == "converged"
    clinic().to_csv(tmp_path / "all.csv", index=False)
    model = ("all.csv", "--site-column", "site", "--outcome", "y", "--out", "results")
    run(dissd, "fit", *model, "--runtime", "grpc", cwd=tmp_path)
    assert json.loads((tmp_path / "results" / "result.json").read_text())["n"] == 600
    assert (tmp_path / "results" / "report.html").exists()
