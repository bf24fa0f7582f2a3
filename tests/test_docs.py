"""The documentation's examples run, and its reference is complete."""

import re
import shutil
import sys

import pytest
from support import ROOT, execute

from hpc_asfem.case.casefile import ENTRY_KEYS, KEYS, SPECIES_KEYS, TABLE_KEYS
from hpc_asfem.case.functions import FUNCTIONS
from hpc_asfem.output.history import read_table

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"))


@pytest.mark.mpi
def test_python_examples(shared_path, monkeypatch):
    """They run in turn as one script, and their own assertions check their numbers."""
    monkeypatch.chdir(shared_path)
    script = shared_path / "api.py"
    code = "\n".join(blocks("docs/api.md", "python"))
    assert code.count("assert ") >= 3
    exec(compile(code, script, "exec"), {})


@pytest.mark.slow
def test_the_fit_finds_its_parameters():
    output = execute([sys.executable, ROOT / "examples/fit_curve.py"]).stdout
    found = re.fullmatch(r"velocity (\S+) m/h, dispersion (\S+) m²/h\n", output)
    assert list(map(float, found.groups())) == pytest.approx([0.05, 0.001], rel=0.05)


@pytest.mark.parametrize("page", ["README.md", "docs/case-files.md"])
def test_whole_case_files(page, run_main, tmp_path):
    (case,) = [text for text in blocks(page, "toml") if "[mesh]" in text and "[equation]" in text]
    (tmp_path / "case.toml").write_text(case, "utf-8")
    status, _, errors = run_main("run", "case.toml", "--set", "adapt.max_levels=2")
    assert status == 0
    assert all(re.search("is not met|does not resolve", line) for line in errors.splitlines())


def test_the_species_example(run_main, tmp_path):
    (case,) = blocks("docs/reactions.md", "toml")
    (tmp_path / "case.toml").write_text(f"mesh.box = [[0, 0], [1, 1]]\n{case}", "utf-8")
    assert run_main("run", "case.toml", "--accuracy", "1e-3")[::2] == (0, "")


def test_the_way_from_a_flow_model_to_a_curve(run_main, tmp_path):
    shutil.copytree(ROOT / "tests/data/modflow/periods", tmp_path / "model")
    (tmp_path / "tracer.toml").write_text(blocks("docs/sites.md", "toml")[0], "utf-8")
    assert run_main("run", "tracer.toml")[::2] == (0, "")
    last = read_table(tmp_path / "results/tracer/steps.csv")[-1]
    assert 0 < last["well_wel_error"] < 0.05 * last["well_wel"]


def test_the_reference_has_every_key_and_function():
    text = "".join(
        (ROOT / f"docs/{page}.md").read_text("utf-8")
        for page in ("case-files", "mesh-files", "time", "reactions", "sites", "tables")
    )
    names = [key for keys in (KEYS | ENTRY_KEYS).values() for key in keys] + [
        *SPECIES_KEYS,
        *FUNCTIONS,
        *TABLE_KEYS,
    ]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
