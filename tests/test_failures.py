"""What goes wrong on a cluster."""

import json
import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, assert_same_run, cli, execute, history, on_call, summary

from hpc_asfem.environment import mpirun, without_launcher
from hpc_asfem.output import checkpoint_arrays
from hpc_asfem.output.folder import lock

RUN = ["run", "arc-layer", "--set", "adapt.max_levels=4", "--set", "output.checkpoint_every=1"]


def test_an_exception_on_one_rank_ends_all(tmp_path):
    fault = on_call("hpc_asfem.adapt.bisection:refine", 2, "raise KeyError('injected')", rank=1)
    result = cli(*RUN, "--out", tmp_path, ranks=2, before=fault, status=1)
    assert "error on rank 1" in result.stderr
    assert summary(tmp_path)["status"] != "finished"


@pytest.mark.slow
def test_an_exception_in_a_users_script_ends_all():
    script = """
import support
for level in support.case_levels("arc-layer"):
    assert MPI.COMM_WORLD.rank == 0, "injected"
"""
    result = cli(ranks=2, before=script, status=1, cwd=Path(__file__).parent)
    assert "injected" in result.stderr


def test_a_failed_solve_is_not_a_result(tmp_path):
    result = cli(*RUN, "--out", tmp_path, "-ksp_max_it", "1", ranks=2, status=1)
    assert result.stderr.count("did not converge") == 1
    assert (summary(tmp_path)["status"], summary(tmp_path)["levels"]) == ("failed", 0)
    assert not (tmp_path / "history.csv").exists()


@pytest.mark.parametrize(
    "target", ["hpc_asfem.output.checkpoint_arrays:_writer", "hpc_asfem.output.results:write_table"]
)
@pytest.mark.quick("write_table")
def test_a_full_disk_keeps_the_last_checkpoint(target, tmp_path):
    """From the third level on, the system lets no file grow past 500 bytes."""
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    result = cli(*RUN, "--out", tmp_path, ranks=2, before=on_call(target, 3, limit), status=1)
    assert "cannot write" in result.stderr
    assert "Traceback" not in result.stderr
    assert "resuming" in cli(*RUN, "--out", tmp_path, "--resume").stdout
    assert [row["level"] for row in history(tmp_path)] == [0, 1, 2, 3]


def test_an_unwritable_folder(run_main):
    Path("file").touch()
    status, _, errors = run_main(*RUN, "--out", "file/out")
    assert status == 2
    assert "cannot write in file/out" in errors


def test_two_jobs_on_one_folder(tmp_path):
    with lock(tmp_path):
        result = cli(*RUN, "--out", tmp_path, "--resume", ranks=2, status=2)
    assert result.stderr.count("another run is using") == 1


def test_a_killed_compilation_leaves_nothing_in_the_way(tmp_path):
    script = """
from mpi4py import MPI
from hpc_asfem.kernels.cache import library
print(library(MPI.COMM_SELF, "test", lambda: "int answer(void) { return 42; }").answer())
"""
    killer = tmp_path / "killer"
    killer.write_text('#!/bin/sh\ncc "$@"\n[ -e "$0.armed" ] && kill -9 $PPID\nexit 0\n')
    killer.chmod(0o755)
    env = {"HPC_ASFEM_CACHE": str(tmp_path), "CC": str(killer)}
    (tmp_path / "killer.armed").touch()
    execute([sys.executable, "-c", script], status=-9, env=env)
    (tmp_path / "killer.armed").unlink()
    assert execute([sys.executable, "-c", script], env=env).stdout == "42\n"
    (library,) = tmp_path.glob("kernels/*.so")
    library.write_bytes(damaged := library.read_bytes()[:3000])
    assert execute([sys.executable, "-c", script], env=env).stdout == "42\n"
    assert library.read_bytes() == damaged  # Another node might have it mapped.


def test_copies_of_rank_0_are_refused(tmp_path):
    for task, messages in (("0", 1), ("1", 0)):
        env = {"SLURM_PROCID": task, "SLURM_STEP_NUM_TASKS": "2"}
        result = cli(*RUN, "--out", tmp_path / "out", status=2, env=env)
        assert result.stderr.count("rank 0 of 1") == messages
    assert not (tmp_path / "out").exists()


def test_threads_default_to_one(monkeypatch):
    for name in without_launcher():
        if name.endswith("_NUM_THREADS"):
            monkeypatch.delenv(name)
    script = "import hpc_asfem, numpy, os; print(len(os.listdir('/proc/self/task')))"
    assert execute([sys.executable, "-c", script]).stdout == "1\n"


@pytest.mark.slow
def test_200_levels_on_two_ranks_leave_nothing_behind(tmp_path):
    execute(
        [mpirun(), "-n", "2", sys.executable, Path(__file__).with_name("count_leaks.py"), tmp_path]
    )
    early, late = json.loads((tmp_path / "counts.json").read_text())
    assert late[0] <= early[0] + 20
    assert "Matrix" in early[1]
    assert late[1] == early[1]


def test_a_warning_signal_during_the_exit_does_not_fail_the_run(tmp_path):
    late = """
import os, signal
class Late:
    def __del__(self, kill=os.kill, pid=os.getpid(), number=int(signal.SIGUSR1)):
        kill(pid, number)
late = Late()
"""
    cli(*RUN, "--out", tmp_path, before=late, status=0)
    assert summary(tmp_path)["status"] == "finished"


@pytest.mark.slow
def test_after_check_a_run_needs_no_compiler_and_no_right_to_write(tmp_path):
    """The run is on another processor, and large enough for the iterative solvers."""
    case = ["cooled-pipe", "--set", "mesh.cells=[60, 16]", "--set", "adapt.accuracy=1e-5"]
    cli("check", *case, env={"HPC_ASFEM_CACHE": str(tmp_path / "cache")})
    read_only = """
from hpc_asfem.kernels import cache
features = cache.processor_features()
cache.processor_features = lambda: features + " more"
cache._writable_folder = None
"""
    env = {"HPC_ASFEM_CACHE": str(tmp_path / "cache"), "CC": "no-such-compiler"}
    cli("run", *case, "--out", tmp_path / "out", ranks=2, env=env, before=read_only)
    result = cli("run", "corner", "--out", tmp_path / "other", env=env, status=1)
    assert "Run `check`" in result.stderr


def test_no_checkpoint_is_written_under_a_name_used_before(run_main, monkeypatch):
    names, write = [], checkpoint_arrays._writer
    monkeypatch.setattr(checkpoint_arrays, "_writer", lambda *a: names.append(a[0]) or write(*a))
    run_main(*RUN)
    run_main(*RUN, "--overwrite")
    assert len(set(names)) == len(names) == 8
    assert sorted(os.listdir("results/arc-layer/checkpoints")) == ["level-0002", "level-0003"]


@pytest.mark.parametrize("package", ["superlu_dist", "scipy"])
@pytest.mark.slow
def test_without_mumps(package, tmp_path):
    env = {"HPC_ASFEM_DIRECT": package}
    for index, overrides in enumerate([[], ["solver.name=direct"], ["method.name=dg"]]):
        words = ["run", "two-layers", "--set=mesh.cells=42", "--set=adapt.max_levels=1"]
        words += [f"--set={text}" for text in ("equation.diffusion=1", *overrides)]
        cli(*words, "--out", tmp_path / f"mumps-{index}")
        cli(*words, "--out", tmp_path / str(index), env=env, ranks=2)
        assert_same_run(history(tmp_path / str(index)), history(tmp_path / f"mumps-{index}"))


@pytest.mark.slow
def test_doctor_says_what_stands_in_for_mumps():
    assert "direct solves use scipy" in cli("doctor", env={"HPC_ASFEM_DIRECT": "scipy"}).stdout


@pytest.mark.slow
def test_the_image_ignores_the_hosts_python_and_the_working_folder(tmp_path):
    """The definition's own shell lines, with this Python for the image's."""
    sections = dict(
        re.findall(r"(?ms)^%(\w+)\n(.*?)(?=^%|\Z)", (ROOT / "containers/hpc_asfem.def").read_text())
    )
    (tmp_path / "hpc_asfem.py").write_text("raise SystemExit('the checkout')")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    host = {"PYTHONPATH": str(tmp_path), "CC": "icx", "PATH": path}
    script = sections["environment"] + sections["runscript"]
    output = execute(["sh", "-c", script, "sh", "doctor"], env=host, cwd=tmp_path).stdout
    assert re.search("C compiler +ok +gcc", output)
