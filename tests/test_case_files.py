"""Case files as people write and save them, through the command line."""

import pytest
from support import history, summary

CASE = """# A café's chimney
[mesh]
box = [[0, 0], [1, 1]]
cells = [4, 4]
[define]
scale = 2
[equation]
velocity = [1, 0]
[[boundary]]
on = "left"
value = "scale*y**2"
[method]
degree = 2
[adapt]
max_levels = 1
[output]
probes = [[1, 0.5]]
checkpoint = false
"""


@pytest.mark.parametrize(
    "content",
    [
        *(CASE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CASE.replace("\n", "\r\n").encode(),
        CASE.replace("scale =", '"δ" =').replace("scale", "δ").encode(),
        CASE.replace("**", "^").replace("[4, 4]", "[4e0, 4.0]").encode(),
    ],
    ids=["plain", "bom", "utf-16", "utf-16-be", "code page", "crlf", "greek", "caret"],
)
def test_spellings_of_one_case(content, run_main, tmp_path):
    (tmp_path / "ünï case.toml").write_bytes(content)
    status, _, errors = run_main("run", "ünï case.toml", "--out", "out")
    assert (status, errors) == (0, "")
    assert summary("out")["probes"] == pytest.approx([0.5])
    assert history("out")[0]["cells"] == 32


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("equation.velocty=[1, 0]", ["equation.velocty", "Did you mean 'velocity'"]),
        ("adaptt.max_dofs=1", ["adaptt", "Did you mean 'adapt'"]),
        ("adapt.degree=2", ["adapt.degree", "[method]"]),
        ("boundary[0].on=lfet", ["boundary[0].on", "Did you mean 'left'"]),
        ("boundary[0].on=top", ["flow enters without a value", "'left'"]),
        ("boundary[0].flux=1", ["boundary[0]", "not both"]),
        ("boundary[0].where=x", ["boundary[0].where", "not a condition"]),
        ("boundary[0].value=log(y - 0.5)", ["boundary[0]", "not finite"]),
        ("boundary[0].value=exact", ["boundary[0].value", "'exact' is not defined"]),
        ("boundary[0].transfer=1", ["boundary[0]", "not both"]),
        ("boundary[0].ambient=1", ["boundary[0]", "go together"]),
        ("source=[{at=[0.5, 0.5], rate=1}]", ["source", "without diffusion"]),
        ("source=[{at=[0.5, 0.5]}]", ["source[0]", "at and rate"]),
        ("equation.dispersion=3", ["equation.dispersion", "longitudinal and transverse"]),
        ("equation.dispersion={longitudinal=1, transverse=-1}", ["transverse", "negative"]),
        ("mesh.scale=2", ["mesh.scale", "not a box"]),
        ("goal.flux=true", ["goal.flux", "boundary"]),
        ("adapt.accuracy=5", ["adapt.accuracy", "0.01"]),
        ("output.line=[{name='../a', from=[0, 0], to=[1, 1]}]", ["output.line[0].name"]),
        ("output.line=[{name='a', from=[2, 0], to=[2, 1]}]", ["output.line[0]", "outside"]),
        ("output.integral=[{name='a', where='x > 2'}]", ["output.integral.a", "empty"]),
        ("mesh.curve=[{on='top', zero='y - 2'}]", ["mesh.curve[0].zero", "does not vanish"]),
        ("boundary[3].value=1", ["--set", "index from 0"]),
        ("equation.velocity=[1, 0, 0]", ["equation.velocity", "2 components"]),
        ("equation.velocity=1", ["equation.velocity", "2 components"]),
        ("equation.velocity=[0, 0]", ["equation", "all zero"]),
        ("equation.velocity=['1/x', 0]", ["boundary[0]", "the velocity", "not finite"]),
        ("equation.velocity=['exp(1000*x)', 0]", ["equation.velocity", "not finite near (0.75,"]),
        ("equation.velocity=['sqrt(0.9 - y)', 0]", ["equation.velocity", "not finite", ", 1)"]),
        ("equation.velocity={field='U'}", ["equation.velocity", "no nodal field 'U'"]),
        ("equation.diffusion=-1", ["equation.diffusion", "negative"]),
        ("equation.diffusion=x - 0.5", ["equation.diffusion", "negative"]),
        ("equation.diffusion=[[1, 2], [2, 1]]", ["equation.diffusion", "negative"]),
        ("equation.diffusion=[[1, 0.5], [0, 1]]", ["equation.diffusion", "not symmetric"]),
        ("equation.diffusion=[[1, 0], [1]]", ["equation.diffusion", "equal length"]),
        ("equation.diffusion={rock=1}", ["equation.diffusion", "no cell tag 'rock'"]),
        ("equation.source=nan", ["equation.source", "not finite"]),
        ("equation.source=true", ["equation.source", "number"]),
        ("equation.source=sqrt(x - 0.5)", ["equation.source", "not finite"]),
        ("define.x=1", ["define.x", "reserved"]),
        ("mesh.cells=[4]", ["mesh.cells", "Give 2"]),
        ("mesh.cells=[4.5, 4]", ["mesh.cells", "whole number"]),
        ("mesh.cells=[1e5, 1e5]", ["mesh.cells", "indices"]),
        ("mesh.box=[[1, 0], [0, 1]]", ["mesh.box", "larger"]),
        ("mesh.file=nowhere.msh", ["nowhere.msh", "does not exist"]),
        ("flow.boundary=[{flux=1}]", ["flow.boundary[0].flux", "`inflow`"]),
        ("well=[{rate=1}]", ["well[0].rate", "`water`"]),
        ("boundary=[{head=1}]", ["boundary[0].head", "of [[flow.boundary]]", "has: on, where"]),
        ("method.degree=6", ["method.degree", "from 1 to 5"]),
        ("method.bubble_degree=2", ["method.bubble_degree", "at least 3"]),
        ("method.norm=streamlin", ["method.norm", "Did you mean 'streamline'"]),
        ("adapt.fraction=0", ["adapt.fraction", "out of range"]),
        ("adapt.strategy=goal", ["adapt.strategy", "[goal]"]),
        ("goal.where=x > 2", ["goal", "empty"]),
        ("goal.weight=bn", ["goal.weight", "'bn' is not defined"]),
        ("output.probes=[[2, 2]]", ["output.probes", "outside"]),
        ("output.probes=[[0.5]]", ["output.probes", "2 coordinates"]),
        ("output.checkpoint=yes", ["output.checkpoint", "true or false"]),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(override, expected, run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE, "utf-8")
    status, _, errors = run_main("run", "case.toml", "--out", "out", "--set", override)
    (message,) = [line for line in errors.splitlines() if not line.startswith("warning")]
    assert status == 2
    assert [word for word in expected if word not in message] == []
    assert "case.toml" in message or "--set" in message
    assert not (tmp_path / "out").exists()


def test_broken_toml_names_its_line(run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace('"scale*y**2"', "scale*y"), "utf-8")
    status, _, errors = run_main("check", "case.toml")
    assert status == 2
    assert "line 11" in errors


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("δ = 2", 'needs quotes. Write "δ"'),
        ("k = { grès = 1 }", 'needs quotes. Write "grès"'),
        ("[species.débit]", 'needs quotes. Write "débit"'),
        ("scale\u00a0= 2", "no-break spaces"),
        ("scale = “2*δ”", "straight quotes"),
    ],
)
def test_toml_is_not_repaired_but_the_fix_is_named(line, advice, run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace("scale = 2", line), "utf-8")
    status, _, errors = run_main("check", "case.toml")
    assert (status, "line 6" in errors, advice in errors) == (2, True, True)


def test_a_name_in_a_legacy_code_page_is_not_guessed(run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace('"left"', '"entrée"'), "cp1252")
    status, _, errors = run_main("check", "case.toml")
    assert status == 2
    assert "line 10 is in an unknown encoding" in errors


def test_negative_reaction_warns(run_main):
    status, _, errors = run_main("check", "outflow-flux", "--set", "equation.reaction=-6")
    assert status == 0
    assert errors.count("ill-posed") == 1


@pytest.mark.parametrize("across", ["1e-12", "1e-4*sin(50*x)"])
def test_noise_on_a_wall_is_not_inflow(across, run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE, "utf-8")
    status, output, _ = run_main(
        "check", "case.toml", "--set", f'equation.velocity=[1, "{across}"]'
    )
    assert status == 0
    assert "inflow: 4 facets between (0, 0) and (0, 1) ('left'), length 1" in output


def test_grazing_inflow_is_inflow(run_main, tmp_path):
    (tmp_path / "case.toml").write_text(CASE, "utf-8")
    status, _, errors = run_main("check", "case.toml", "--set", "equation.velocity=[1, 0.01]")
    assert status == 2
    assert "'bottom'" in errors


def test_flow_round_a_polygon_is_not_inflow(run_main):
    potential_flow = '["1 - (x^2 - y^2)/(x^2 + y^2)^2", "-2*x*y/(x^2 + y^2)^2"]'
    entries = 'boundary=[{where = "hypot(x, y) > 2", value = 1}]'
    status, output, _ = run_main(
        "check", "hemker", "--set", f"equation.velocity={potential_flow}", "--set", entries
    )
    assert status == 0
    assert "no entry under [[boundary]]: 128 facets" in output
