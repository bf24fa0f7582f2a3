"""Files that OpenFOAM and the Exodus and CGNS libraries write. `.ci/run` installs those."""

import re
import shutil

import numpy as np
import pytest
from support import ROOT, cli, execute, summary
from test_flow_files import deviation, measure

from hpc_asfem import read_mesh

pytestmark = pytest.mark.writers


@pytest.mark.parametrize("name", ["cubes.exo", "cubes.cgns"])
def test_a_mesh_with_a_named_side_and_a_velocity(name, tmp_path):
    execute(["cc", ROOT / "tests/writers/two_cubes.c", "-lexoIIv2c", "-lcgns"], cwd=tmp_path)
    execute([tmp_path / "a.out"], cwd=tmp_path)
    domain = read_mesh(tmp_path / name)
    assert measure(domain) == pytest.approx((2, 10))
    assert np.isin(domain.facet_tags.values, domain.facet_names["inlet"]).sum() == 2
    assert deviation(domain, "U", lambda x: x * [1, 0, 0]) < 1e-14


@pytest.mark.parametrize("form", ["adf", "hdf5"])
def test_a_cgns_file_in_2d_keeps_the_names_of_its_boundaries(form, tmp_path):
    execute(["cc", ROOT / "tests/writers/two_squares.c", "-lcgns"], cwd=tmp_path)
    execute([tmp_path / "a.out"], cwd=tmp_path)
    domain = read_mesh(tmp_path / f"{form}.cgns")
    assert measure(domain) == pytest.approx((2, 6))
    counts = {
        name: np.isin(domain.facet_tags.values, markers).sum()
        for name, markers in domain.facet_names.items()
        if isinstance(name, str)
    }
    assert counts == {"edges": 6, "inlet": 1, "floor": 2, "walls": 2}
    assert deviation(domain, "U", lambda x: x[:, :2] * [1, 0]) < 1e-14
    assert sorted(domain.fields["k"].x.array) == [5, 5, 6, 7]


def test_the_manuals_openfoam_example(tmp_path):
    (case,) = re.findall(
        r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/mesh-files.md").read_text("utf-8")
    )
    (tmp_path / "step.toml").write_text(case)
    execute([ROOT / "scripts/make-foam-flow", tmp_path / "flow"])

    def heat(name, *overrides, ranks=1):
        cli(
            "run",
            "step.toml",
            "--out",
            name,
            *(f"--set={o}" for o in overrides),
            ranks=ranks,
            cwd=tmp_path,
        )
        fluxes = summary(tmp_path / name)["balance"]["fluxes"]
        assert -fluxes["floor"] == pytest.approx(fluxes["outlet"] + fluxes["inlet"], rel=1e-4)
        return fluxes["floor"]

    flat = heat("flat")
    cli("plot", tmp_path / "flat")
    assert abs(summary(tmp_path / "flat")["balance"]["divergence"]) < 1e-6 * abs(flat)
    assert heat("solid", "mesh.flatten=false", "adapt.max_levels=1") == pytest.approx(
        0.1 * flat, rel=0.05
    )
    header = "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }"
    split = "numberOfSubdomains 2; method simple; coeffs { n (2 1 1); }"
    (tmp_path / "flow/system/decomposeParDict").write_text(f"{header}\n{split}\n")
    execute(
        ["decomposePar", "-latestTime"],
        cwd=tmp_path / "flow",
        env={"WM_PROJECT_DIR": "/usr/share/openfoam"},
    )
    shutil.rmtree(tmp_path / "flow/20")
    assert heat("pieces", ranks=3) == pytest.approx(flat, rel=0.01)
