"""The job scripts under sbatch, on the Slurm of scripts/slurm-local and scripts/nodes-local."""

import shlex

import pytest
from support import ROOT, assert_same_run, cli, command, execute, history, summary

pytestmark = pytest.mark.slurm


def under_slurm(*words, **options):
    return execute([ROOT / "scripts/slurm-local", *words], cwd=ROOT, timeout=900, **options)


def sbatch(log, *words):
    under_slurm("sbatch", "--wait", "--ntasks=2", f"--output={log}", *words)
    return log.read_text()


def python_that(folder, action):
    """Stands in for the site's Python. It does `action` before each refinement."""
    (folder / "slow.py").write_text(f"""
import itertools, os, sys, time
from hpc_asfem import solve
from hpc_asfem.adapt.run import Run
from hpc_asfem.cli.main import main
first_try = not os.environ.get("SLURM_RESTART_COUNT")
def refined(run, marks, refined=Run.refined, levels=itertools.count()):
    level = next(levels)
    {action}
    return refined(run, marks)
Run.refined = refined
sys.exit(main(sys.argv[3:]))
""")
    (folder / "python").write_text(f'#!/bin/sh\nexec "{command()[0]}" "{folder}/slow.py" "$@"\n')
    (folder / "python").chmod(0o755)
    return str(folder / "python")


@pytest.mark.parametrize("warning", ["USR2@30", "CONT@1"], ids=["warned", "unwarned"])
def test_a_job_that_hits_its_limit_requeues_and_resumes(warning, tmp_path, monkeypatch):
    case = ["--set", "adapt.max_levels=12", "--set", "output.checkpoint_every=1"]
    cli("run", "arc-layer", "--out", tmp_path / "whole", *case)
    monkeypatch.setenv("ASFEM_PYTHON", python_that(tmp_path, "time.sleep(20 * first_try)"))
    options = ["--time=1", f"--signal={warning}"]
    log = sbatch(
        tmp_path / "log", *options, "jobscripts/run.sbatch", "arc-layer", tmp_path / "job", *case
    )
    assert ("stopped by SIGUSR2" in log) == warning.startswith("USR2")
    # Slurm may warn up to a minute early, and so stop the second attempt too.
    assert log.count("requeueing") >= log.count("resuming after level") >= 1
    assert (summary(tmp_path / "job")["status"], summary(tmp_path / "job")["ranks"]) == (
        "finished",
        2,
    )
    assert_same_run(history(tmp_path / "job"), history(tmp_path / "whole"))


@pytest.mark.parametrize("mode", ["strong", "weak"])
def test_scaling_series(mode, tmp_path):
    log = sbatch(
        tmp_path / "log", "jobscripts/scaling.sbatch", mode, "arc-layer", tmp_path / "out", "2000"
    )
    assert "efficiency" in log
    assert [summary(tmp_path / f"out/{mode}/ranks-{n}")["ranks"] for n in (1, 2)] == [1, 2]


def test_srun_without_pmi_is_refused(tmp_path):
    result = under_slurm(
        "srun", "--mpi=none", "-n", "2", *command("--out", tmp_path / "out"), status=2
    )
    assert result.stderr.count("rank 0 of 1") == 1
    assert not (tmp_path / "out").exists()


def test_a_try_that_gains_nothing_is_the_last(tmp_path):
    options = ["--set", "output.checkpoint=false", "--wall-time", "0"]
    job = ["jobscripts/run.sbatch", "arc-layer", tmp_path / "job", *options]
    under_slurm("sbatch", "--wait", f"--output={tmp_path / 'log'}", *job, status=1)
    log = (tmp_path / "log").read_text()
    assert (log.count("stopped by"), log.count("wrote no new checkpoint")) == (1, 1)


def test_an_element_of_an_array_requeues_itself_alone(tmp_path):
    """The last element, whose job number is the array's, stops once while the first is running."""
    python = tmp_path / "python"
    python.write_text(f"""#!/bin/sh
[ "$SLURM_ARRAY_TASK_ID" = 0 ] && exec sleep 25
[ -z "$SLURM_RESTART_COUNT" ] && stop=--wall-time=0
exec "{command()[0]}" "$@" $stop
""")
    python.chmod(0o755)
    job = ["jobscripts/run.sbatch", "arc-layer", tmp_path / "job", "--set", "adapt.max_levels=3"]
    options = ["--wait", "--array=0-1", "--ntasks=1", f"--output={tmp_path}/log-%a"]
    under_slurm("sbatch", *options, *job, env={"ASFEM_PYTHON": str(python)}, status=None)
    assert (tmp_path / "log-0").read_text() == ""
    assert "resuming after level 0" in (tmp_path / "log-1").read_text()


def test_a_serial_command_in_an_interactive_shell(tmp_path):
    """Only the first task has the terminal; the others' shells end at once."""
    typed = f'[ "$SLURM_PROCID" = 0 ] && {shlex.join(command("check", "corner"))}; true'
    shell = shlex.join(["srun", "--mpi=pmi2", "-n", "2", "--pty", "bash", "-c", typed])
    assert "ready to run" in under_slurm("script", "-qec", shell, tmp_path / "typescript").stdout


def on_two_nodes(*words, **options):
    launcher = [ROOT / "scripts/nodes-local", "2", ROOT / "scripts/slurm-local"]
    return execute([*launcher, *words], cwd=ROOT, timeout=900, **options)


@pytest.mark.parametrize("cache", ["shared", "/var/tmp/on-each-node"])
def test_two_nodes_fill_a_cold_cache_and_give_the_levels_of_one_rank(cache, tmp_path):
    case = ["--set", "adapt.max_dofs=1e4"]
    cli("run", "arc-layer", "--out", tmp_path / "whole", *case)
    options = ["--wait", "--nodes=2", "--ntasks-per-node=2", f"--output={tmp_path / 'log'}"]
    job = ["jobscripts/run.sbatch", "arc-layer", tmp_path / "job", *case]
    on_two_nodes("sbatch", *options, *job, env={"HPC_ASFEM_CACHE": str(tmp_path / cache)})
    assert summary(tmp_path / "job")["ranks"] == 4
    assert_same_run(history(tmp_path / "job"), history(tmp_path / "whole"))
    names = [path.name for path in tmp_path.glob("shared/kernels/*")]
    assert all(name.endswith("-0.so") for name in names)
    assert bool(names) == (cache == "shared")


def test_a_job_that_loses_a_node_goes_on_with_the_other(tmp_path):
    case = ["--set", "adapt.max_levels=8", "--set", "output.checkpoint_every=1"]
    cli("run", "arc-layer", "--out", tmp_path / "whole", *case)
    flag = tmp_path / "at-level-4"
    wait = f"first_try and level == 4 and (open({str(flag)!r}, 'w'), time.sleep(600))"
    options = ["--wait", "--nodes=1-2", f"--output={tmp_path / 'log'}"]
    job = ["jobscripts/run.sbatch", "arc-layer", tmp_path / "job", *case]
    script = 'flag=$1; shift; (until [ -e "$flag" ]; do sleep 0.2; done; kill-node node2) & "$@"'
    env = {"ASFEM_PYTHON": python_that(tmp_path, wait)}
    on_two_nodes("sh", "-c", script, "sh", flag, "sbatch", *options, *job, env=env, status=None)
    log = (tmp_path / "log").read_text()
    assert log.index("2 ranks") < log.index("1 rank ") < log.index("resuming after level 4")
    assert_same_run(history(tmp_path / "job"), history(tmp_path / "whole"))
