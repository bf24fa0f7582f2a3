import re
import shutil
import signal
import tempfile
import warnings
from pathlib import Path

import hypothesis
import pytest
from support import WORLD

from hpc_asfem.cli.main import main
from hpc_asfem.grid import partition

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

# The tests' meshes are small, and would otherwise stay on one rank.
partition.WORK_OF_A_PART = 1e-9


@pytest.fixture
def shared_path():
    """A scratch folder with one name on all ranks, where all nodes of a cluster can see it."""
    folder = WORLD.bcast(tempfile.mkdtemp(prefix=".scratch-", dir=".") if WORLD.rank == 0 else None)
    yield Path(folder).resolve()
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture
def run_main(capfd, tmp_path, monkeypatch):
    """The command line in this process, in a scratch folder: (status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    handlers = {
        n: signal.getsignal(n)
        for n in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT)
    }

    def run(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            status = main(list(map(str, arguments)))
        return status, *capfd.readouterr()

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """What depends on the partition is an MPI test, and a case that is not quick is slow."""
    for item in items:
        quick = item.get_closest_marker("quick")
        if quick and not re.search("|".join(quick.args), item.callspec.id):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("partition") and not item.get_closest_marker("mpi"):
            item.add_marker(pytest.mark.mpi)


@pytest.fixture
def notices(caplog):
    caplog.set_level("INFO", "hpc_asfem")
    return caplog
