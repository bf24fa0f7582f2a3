"""The package installed outside the checkout."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, execute, summary

pytestmark = pytest.mark.packaging
SMALL = ["--set", "adapt.max_levels=3"]


@pytest.fixture
def source(tmp_path):
    """A git repository with the checkout's files as they are now."""
    copy = tmp_path / "source"
    for name in execute(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT
    ).stdout.splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / name, copy / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
        execute(["git", *words], cwd=copy)
    return copy


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_install_with_the_binary_extra(origin, source, tmp_path):
    tools = tmp_path / "venv/bin"
    execute([sys.executable, "-m", "venv", tools.parent])
    requirement = f"hpc_asfem[binary] @ git+file://localhost{source}"
    if origin == "wheel":
        execute([tools / "pip", "wheel", "--no-deps", "-w", tmp_path, source])
        requirement = f"{next(tmp_path.glob('*.whl'))}[binary]"
    execute([tools / "pip", "install", requirement], timeout=1800)
    shutil.rmtree(source)
    result = execute(
        [tools / "mpirun", "-n", "2", tools / "python", "-m", "hpc_asfem", *SMALL], cwd=tmp_path
    )
    assert "checkpoints are off" not in result.stderr
    assert summary(tmp_path / "results/arc-layer")["ranks"] == 2
    assert list(tmp_path.glob("results/arc-layer/checkpoints/level-0002/part-*.bp"))
    more = ["run", "arc-layer", "--set", "adapt.max_levels=4", "--resume"]
    result = execute([tools / "mpirun", "-n", "3", tools / "hpc-asfem", *more], cwd=tmp_path)
    assert "resuming after level 2" in result.stdout
    for words in (["plot", "results/arc-layer"], ["check", "hemker"]):
        execute([tools / "hpc-asfem", *words], cwd=tmp_path)
    shutil.rmtree(tools.parent)


def test_cmake_builds_installs_and_registers_tests(source, tmp_path):
    cmake, ctest = (Path(sys.executable).with_name(name) for name in ("cmake", "ctest"))
    build, prefix = tmp_path / "build", tmp_path / "prefix"
    execute([cmake, "-S", source, "-B", build, f"-DPython_EXECUTABLE={sys.executable}"])
    execute([cmake, "--build", build])
    execute([cmake, "--install", build, "--prefix", prefix])
    assert len(list(prefix.glob("lib/*/site-packages/hpc_asfem/kernels/libasfem_*.so"))) == 5
    execute([prefix / "bin/hpc-asfem", *SMALL], cwd=tmp_path)
    assert summary(tmp_path / "results/arc-layer")["levels"] == 3
    report = execute([ctest, "--test-dir", build], env={"PYTEST_ADDOPTS": "-k reference_values"})
    assert report.stdout.count(" Passed ") == 3
