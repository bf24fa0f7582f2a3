"""A finished MODFLOW 6 simulation's files, as arrays of (layers, columns). For one rank."""

import re
import shlex
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Array

SIMULATION, STORAGE = "mfsim.nam", "storage"
_STRESSES = ("chd", "wel", "drn", "riv", "ghb", "rch", "evt", "maw", "sfr", "lak", "uzf")
_NO_HEAD = 1e29  # Beyond this, a head stands for a dry or an inactive cell.


class Water(NamedTuple):
    """A package's, in unit time."""

    gain: Array
    loss: Array
    auxiliaries: dict[str, Array]
    """Each times the gain."""


@dataclass
class Step:
    """It holds from the step before until its `time`."""

    time: float
    connections: Array
    """What flows into each cell from each neighbour, in the order of `FlowModel.neighbours`."""
    thickness: Array
    """Saturated."""
    head: Array | None
    waters: dict[str, Water] = field(default_factory=dict)


def blocks(path: Path, until: str = "") -> dict[str, list[list[str]]]:
    """The words of each line in each block of an input file, up to the end of one of them."""
    found: dict[str, list[list[str]]] = {}
    lines: list[list[str]] = []
    with _existing(path).open(encoding="utf-8-sig", errors="replace") as file:
        for line in file:
            text = re.split(r"(?:^|\s)(?:#|!|//)", line.replace("\\", "/"))[0]
            words = (
                shlex.split(text)
                if re.search(r"(['\"]).*\1", text)
                else text.replace(",", " ").split()
            )
            if words[1:] and words[0].lower() == "begin":
                if until and words[1].lower() != until:
                    break
                lines = found.setdefault(words[1].lower(), [])
            elif words and words[0].lower() != "end":
                lines.append(words)
    return found


def _existing(path: Path, advice: str = "Copy the model's whole folder.") -> Path:
    """A model from Windows may spell a name in another case."""
    alike = (each for each in path.parent.glob("*") if each.name.lower() == path.name.lower())
    if not (found := path if path.is_file() else next(alike, None)):
        raise InputError(f"its file {path.name} is missing. {advice}")
    return found


def _written_file(path: Path, kind: str) -> str | None:
    options = blocks(path, "options").get("options", [])
    lines = (words for words in options if [w.lower() for w in words[:2]] == [kind, "fileout"])
    return next((words[2] for words in lines), None)


class FlowModel:
    def __init__(self, path: Path) -> None:
        try:
            import flopy
        except ImportError:
            raise InputError(
                "reading a MODFLOW model needs flopy. Run `scripts/bootstrap modflow`, or "
                "`pip install flopy`."
            ) from None
        self._flopy, self._folder = flopy, path if path.is_dir() else path.parent
        if not (self._folder / SIMULATION).is_file() and path.name.lower() != SIMULATION:
            raise InputError(
                f"there is no {SIMULATION} beside it. Only MODFLOW 6 is supported: convert an "
                "older model with mf5to6, and run it."
            )
        self._simulation = blocks(self._folder / SIMULATION)
        self._name_file = self._model_file()
        packages = blocks(self._folder / self._name_file).get("packages", [])
        self._packages = [(words[0].lower().rstrip("6"), words[1]) for words in packages]
        self.has_mover = "mvr" in dict(self._packages)
        self._read_grid()

    def _model_file(self) -> str:
        models = [w[1] for w in self._simulation.get("models", []) if w[0].lower() == "gwf6"]
        if len(models) != 1:
            raise InputError(
                f"it has {len(models)} GWF models, and only one is supported, without GWF-GWF "
                "exchanges. Join nested grids into one DISV grid."
            )
        return models[0]

    def _read_grid(self) -> None:
        files = dict(self._packages)
        if not (name := files.get("dis") or files.get("disv")):
            raise InputError("its grid is DISU, which is not supported. Use DIS or DISV.")
        written = _written_file(self._folder / name, "grb6") or f"{name}.grb"
        advice = f"Run MODFLOW first, and without NOGRB in {name}."
        grid = self._flopy.mf6.utils.MfGrdFile(str(_existing(self._folder / written, advice)))
        self.shape = shape = (int(grid.nlay), int(grid.nodes // grid.nlay))
        self.bottom, self.zones = grid.bot.reshape(shape), grid.idomain.reshape(shape)
        self.top = np.vstack([grid.top.reshape(1, -1), self.bottom[:-1]])
        self._converts = np.reshape(grid._datadict["ICELLTYPE"], shape) != 0
        #: For each connection, its cell and the neighbour.
        self.neighbours = np.repeat(np.arange(grid.nodes), np.diff(grid.ia)), grid.ja
        if (np.abs(np.subtract(*(each // shape[1] for each in self.neighbours))) > 1).any():
            raise InputError(
                "it has vertical pass-through cells (IDOMAIN = -1), which are not supported. Make "
                "them thin active cells."
            )
        points, self.starts, self.corners = _rectangles(grid) if "dis" in files else _polygons(grid)
        angle = np.radians(grid.angrot)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.points = points @ turn + [grid.xorigin, grid.yorigin]

    def _output(self, kind: str) -> Path | None:
        control = dict(self._packages).get("oc")
        name = control and _written_file(self._folder / control, kind)
        return self._folder / name if name else None

    def _open_budget(self) -> Any:
        if (path := self._output("budget")) is None:
            raise InputError(
                "it saves no budget. Add `BUDGET FILEOUT flow.cbc` to the options of its OC "
                "package, `SAVE BUDGET ALL` to its first period, and SAVE_FLOWS to "
                f"{self._name_file}. Then run MODFLOW again."
            )
        if not _existing(path, "Run MODFLOW first.").stat().st_size:
            raise self._unsaved("flows")
        return self._flopy.utils.CellBudgetFile(_existing(path), precision="double")

    def _unsaved(self, what: str) -> InputError:
        return InputError(
            f"its budget has no {what}. Add SAVE_FLOWS to the OPTIONS block of {self._name_file}, "
            "check that its OC package has `SAVE BUDGET ALL`, and run MODFLOW again."
        )

    def steps(self) -> Iterator[Step]:
        with closing(self._open_budget()) as budget:
            records = budget.recordarray
            self._check_records(records)
            heads = self._heads()
            for time in np.unique(records["totim"]).tolist():
                (indices,) = np.nonzero(records["totim"] == time)
                data = [(records[index], budget.get_record(int(index))) for index in indices]
                yield self._step(time, data, heads.get(time))

    def _check_records(self, records: Array) -> None:
        kinds = {_text(record["text"]) for record in records}
        if "flow-ja-face" not in kinds:
            raise self._unsaved("flows between cells")
        for kind in (kind for kind, _ in self._packages if kind in _STRESSES):
            if not any(each.startswith(kind) for each in kinds):
                raise self._unsaved(f"flows of the {kind.upper()} package")
        timing = blocks(self._folder / self._simulation["timing"][0][1])["dimensions"]
        for period in sorted({*range(1, int(timing[0][1]) + 1)} - {*records["kper"].tolist()}):
            raise InputError(
                f"its budget lacks stress period {period}. Check that MODFLOW ran to the end, and "
                "that the OC package has `SAVE BUDGET ALL` for every period."
            )

    def _heads(self) -> dict[float, Array]:
        if (path := self._output("head")) is None or not (path.is_file() and path.stat().st_size):
            return {}
        with closing(self._flopy.utils.HeadFile(path, precision="double")) as file:
            return {float(t): file.get_data(totim=t).reshape(self.shape) for t in file.get_times()}

    def _step(self, time: float, data: list[tuple[Any, Array]], head: Array | None) -> Step:
        named = {_text(record["text"]): values for record, values in data}
        full = np.where(self.zones > 0, self.top - self.bottom, 0)
        if head is not None:
            wet = np.where(np.abs(head) < _NO_HEAD, np.clip(head - self.bottom, 0, full), 0)
            thickness = np.where(self._converts, wet, full)
        elif "data-sat" in named:
            thickness = full * self._by_cell(named["data-sat"], named["data-sat"]["sat"])
        elif (self._converts & (full > 0)).any():
            raise InputError(
                f"it has a water table, and saves no heads at t = {time:g}. Add `HEAD FILEOUT "
                "flow.hds` and `SAVE HEAD ALL` to its OC package, and run MODFLOW again."
            )
        else:
            thickness = full
        step = Step(time, named["flow-ja-face"].ravel(), thickness, head)
        for record, values in data:
            if not (kind := _text(record["text"])).startswith(("flow-ja-face", "data-")):
                is_stored = kind.startswith(("sto-", "csub-"))
                self._add(step.waters, STORAGE if is_stored else _text(record["paknam2"]), values)
        return step

    def _by_cell(self, entries: Array, values: Array) -> Array:
        if entries.dtype.names is None:
            return np.reshape(values, self.shape)
        return np.bincount(entries["node"] - 1, values, self.bottom.size).reshape(self.shape)

    def _add(self, waters: dict[str, Water], name: str, entries: Array) -> None:
        """A package may have several records, as one for what it gives to the mover."""
        columns, entries = entries.dtype.names or (), np.asarray(entries)
        rates = entries["q"] if columns else entries
        gain, loss = np.maximum(rates, 0), np.maximum(-rates, 0)
        known = waters.get(name, Water(np.zeros(self.shape), np.zeros(self.shape), {}))
        for column in columns[3:]:
            brought, key = self._by_cell(entries, gain * entries[column]), column.strip().lower()
            known.auxiliaries[key] = known.auxiliaries.get(key, 0) + brought
        gain, loss = (self._by_cell(entries, each) for each in (gain, loss))
        waters[name] = Water(known.gain + gain, known.loss + loss, known.auxiliaries)

    def porosity(self) -> Array | None:
        """That of the simulation's transport model, if it has one."""
        if all(words[0].lower() != "gwt6" for words in self._simulation["models"]):
            return None
        simulation = self._flopy.mf6.MFSimulation.load(
            sim_ws=str(self._folder), verbosity_level=0, load_only=["mst"]
        )
        models = map(simulation.get_model, simulation.model_names)
        found = (each.get_package("mst") for each in models if each.model_type == "gwt6")
        return np.asarray(next(found).porosity.array, float).reshape(self.shape)


def _text(raw: bytes) -> str:
    return raw.decode("utf-8", "replace").strip().lower()


def _rectangles(grid: Any) -> tuple[Array, Array, Array]:
    """The points, where each column's corners start, and those, anticlockwise."""
    x, y = np.append(0, grid.delr.cumsum()), grid.delc.sum() - np.append(0, grid.delc.cumsum())
    numbers = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    corners = np.stack([numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:], numbers[:-1, :-1]], -1)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return points, np.arange(0, corners.size + 1, 4), corners.ravel()


def _polygons(grid: Any) -> tuple[Array, Array, Array]:
    """MODFLOW's are clockwise, and repeat their first corner."""
    starts, corners = grid.iavert, grid.javert
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    mirrored = starts[columns] + starts[columns + 1] - 1 - np.arange(len(corners))
    return np.reshape(grid._datadict["VERTICES"], (-1, 2)), starts, corners[mirrored]
