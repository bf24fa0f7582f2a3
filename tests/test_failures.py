"""What goes wrong on a cluster."""

import json
import sys
from contextlib import closing
from pathlib import Path

import pytest
from support import cli, execute, history, on_call, summary

from hpc_asfem.environment import mpirun, without_launcher
from hpc_asfem.output.folder import Folder

RUN = ["run", "arc-layer", "--set", "adapt.max_levels=4", "--set", "output.checkpoint_every=1"]


def test_an_exception_on_one_rank_ends_all(tmp_path):
    fault = on_call("hpc_asfem.adapt.bisection:refine", 2, "raise KeyError('injected')", rank=1)
    result = cli(*RUN, "--out", tmp_path, ranks=2, before=fault, status=1)
    assert "error on rank 1" in result.stderr
    assert summary(tmp_path)["status"] != "finished"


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
    "target", ["adios4dolfinx:write_mesh", "hpc_asfem.output.results:write_table"]
)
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
    with closing(Folder(tmp_path)):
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
    library.write_bytes(library.read_bytes()[:3000])
    assert execute([sys.executable, "-c", script], env=env).stdout == "42\n"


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
