"""One rank reads a finished MODFLOW 6 simulation's files into arrays of (layers, columns)."""

import re
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from hpc_asfem.errors import InputError
from hpc_asfem.parallel import Array

SIMULATION, STORAGE = "mfsim.nam", "storage"
_STRESSES = ("chd", "wel", "drn", "riv", "ghb", "rch", "evt", "maw", "sfr", "lak", "uzf")
#: MODFLOW writes a head of 1e30 in an inactive cell, and of -1e30 in a dry one.
NO_HEAD = 1e29
#: Still water has only rounding errors for flows, so its scale is this share of the run's mean.
_QUIET = 1e-3
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
#: These packages hold water of their own, in which MODFLOW's transport mixes what they take.
_BODIES = {"maw": "a multi-aquifer well", "lak": "a lake", "sfr": "a stream"}
#: Each line of an input file is a list of words.
Lines = list[list[str]]


@dataclass
class Step:
    """A step has the flows of one saved time. `modflow_periods` says for how long they hold."""

    period: int
    number: int
    """Periods count from 1, and so do the steps within each period."""
    time: float
    """The flows cease to hold at this time."""
    connections: Array
    """This water enters each cell from each neighbour, in the order of `FlowModel.neighbours`."""
    head: Array | None
    thickness: Any = None
    """This is the saturated thickness at `time`, or None while it is unknown."""
    first_thickness: Any = None
    """This is the saturated thickness when the flows begin to hold."""
    drained: Any = 0.0
    """The specific yield releases this water in each cell in unit time."""
    is_held: Any = False
    """A cell that is held has a constant head, and so stores no water."""
    waters: dict[tuple[str, ...], Array] = field(default_factory=dict)
    """In unit time, a package gives each cell (name, "gain") and takes (name, "loss"). Each of its
    (name, "auxiliary", variable) is stored times the gain."""
    throughput: float = 0.0
    """This water passes through the model in unit time, and is the scale for errors."""

    def total(self, way: str) -> Any:
        """Sum the "gain" or the "loss" of all packages in each cell."""
        return sum(water for key, water in self.waters.items() if key[1] == way)

    def turnover(self) -> Any:
        """Sum the water that all packages give to each cell and take from it, in unit time."""
        return self.total("gain") + self.total("loss")


def _words(line: str) -> list[str]:
    """Split a line at blanks and commas that are not within quotes, and drop its comment."""
    found = _WORD.findall(line.replace("\\", "/"))
    return ["".join(w) for w in takewhile(lambda w: not w[2].startswith(("#", "!", "//")), found)]


def blocks(path: Path, until: str = "") -> dict[str, Lines]:
    """Read the words of each line in each block of an input file.

    As in MODFLOW, text outside the blocks does not count. A period's block is named "period 2".
    A block that is not there has no lines.
    Reading stops at the first block that is not `until`, if that is given.
    """
    found = defaultdict[str, Lines](list)
    lines: Lines | None = None
    with _existing(path).open(encoding="utf-8-sig", errors="replace") as file:
        for words in filter(None, map(_words, file)):
            if words[1:] and words[0].lower() == "begin":
                name, lines = words[1].lower(), []
                if until and name != until:
                    break
                found.setdefault(f"period {int(words[2])}" if name == "period" else name, lines)
            elif words[0].lower() == "end":
                lines = None
            elif lines is not None:
                lines.append(words)
    return found


def _find(path: Path) -> Path | None:
    """Find a file, whose name a model from Windows may spell in another case."""
    alike = (each for each in path.parent.glob("*") if each.name.lower() == path.name.lower())
    return path if path.is_file() else next(alike, None)


def _existing(path: Path, advice: str = "Copy the model's whole folder.") -> Path:
    if not (found := _find(path)):
        raise InputError(f"its file {path.name} is missing. {advice}")
    return found


def _written_file(path: Path, kind: str) -> str | None:
    options = blocks(path, "options")["options"]
    lines = (words for words in options if [w.lower() for w in words[:2]] == [kind, "fileout"])
    return next((words[2] for words in lines), None)


class FlowModel:
    """A flow model has the grid, the packages and the results of a simulation's GWF model."""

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
        if len(models := self._entries(SIMULATION, "models", "gwf6")) != 1:
            raise InputError(
                f"it has {len(models)} GWF models, and only one is supported, without GWF-GWF "
                "exchanges. Join nested grids into one DISV grid."
            )
        if self._entries(SIMULATION, "exchanges", "gwf6-gwf6"):
            raise InputError(
                "it joins its model to itself, and GWF-GWF exchanges are not supported. Put "
                "boundary packages in their place."
            )
        self._name_file, self._name, *_ = models[0]
        packages = self._lines(self._name_file, "packages")
        self._packages = [(words[0].lower().rstrip("6"), words[1]) for words in packages]
        #: Each type of package maps to the input file of the last such package.
        self.files = dict(self._packages)
        #: The name of each package in the budget maps to its type.
        self.types: dict[str, str] = {}
        #: These packages give back water that they took from the aquifer; the values say how.
        self.bodies: dict[str, str] = {}
        self._transport_models = self._entries(SIMULATION, "models", "gwt6")
        self._mixed = self._mixed_sinks()
        #: In the transport model, the water of these packages takes no solute, or only some.
        self.evaporating, self.partly_evaporating = set(self._mixed), set[str]()
        self._read_grid()
        self._timing = self._lines(SIMULATION, "timing")[0][1]
        self._period_count = int(self._lines(self._timing, "dimensions")[0][1])

    def _lines(self, name: str, block: str) -> Lines:
        """Read the lines of a block, with those of any file that it includes by OPEN/CLOSE."""
        found: Lines = []
        for words in blocks(self._folder / name)[block]:
            if words[0].lower() == "open/close":
                text = _existing(self._folder / words[1]).read_text("utf-8-sig", "replace")
                found += filter(None, map(_words, text.splitlines()))
            else:
                found.append(words)
        return found

    def _entries(self, name: str, block: str, kind: str) -> Lines:
        """Read the rest of each line of a block that begins with the word `kind`."""
        return [words[1:] for words in self._lines(name, block) if words[0].lower() == kind]

    def _mixed_sinks(self) -> dict[str, str]:
        """Map each package that a lone GWT model lists as AUXMIXED to its variable."""
        models = self._transport_models
        if len(models) != 1 or not _find(self._folder / models[0][0]):
            return {}
        files = [words[0] for words in self._entries(models[0][0], "packages", "ssm6")]
        lines = [w for f in files if _find(self._folder / f) for w in self._lines(f, "sources")]
        return {w[0].lower(): w[2].lower() for w in lines if w[1].lower() == "auxmixed"}

    def options(self, *kinds: str) -> set[str]:
        """Collect the options of the packages of these types, whose files may be absent."""
        paths = (_find(self._folder / name) for kind, name in self._packages if kind in kinds)
        found = (blocks(path, "options")["options"] for path in paths if path)
        return {words[0].lower() for lines in found for words in lines}

    @cached_property
    def has_time_series(self) -> bool:
        """Tell whether a stress may change within a stress period."""
        return bool(self.options(*_STRESSES) & {"ts6", "tas6"})

    @cached_property
    def period_ends(self) -> list[float]:
        """List the time at the start of the simulation and at the end of each period."""
        lines = self._lines(self._timing, "perioddata")[: self._period_count]
        return np.cumsum([0, *(float(w[0].lower().replace("d", "e")) for w in lines)]).tolist()

    @cached_property
    def transient_periods(self) -> set[int]:
        """Find the transient periods.

        A STO package makes all of them so, until one of its blocks says otherwise.
        """
        if "sto" not in self.files:
            return set()
        given = blocks(self._folder / self.files["sto"])
        found, is_transient = set(), True
        for period in range(1, len(self.period_ends)):
            for words in given[f"period {period}"]:
                is_transient = words[0].lower() == "transient"
            if is_transient:
                found.add(period)
        return found

    def inputs(self, kind: str, *names: str, model: str | None = None) -> list[Array]:
        """Read arrays from a package's input file. An array that is left out is zero."""
        if model is None:
            _existing(self._folder / self.files[kind])
        simulation = self._flopy.mf6.MFSimulation.load(
            sim_ws=str(self._folder), verbosity_level=0, load_only=[kind]
        )
        package = simulation.get_model(model or self._name).get_package(kind)
        found = (getattr(package, name).array for name in names)
        zeros = np.zeros(self.shape)
        return [zeros if a is None else np.asarray(a, float).reshape(self.shape) for a in found]

    @cached_property
    def first_head(self) -> Array:
        """Read the head at the start of the simulation."""
        return self.inputs("ic", "strt")[0]

    @cached_property
    def _confined_thickness(self) -> Array:
        """THICKSTRT fills cells with a negative ICELLTYPE only up to their starting heads.

        The grid file shows such cells as plain confined ones, so the input files must tell.
        """
        if "thickstrt" not in self.options("npf"):
            return self.height
        (types,) = self.inputs("npf", "icelltype")
        return np.where(types < 0, self.depth(self.first_head), self.height)

    def depth(self, head: Array) -> Array:
        """Compute the part of each cell's height that lies below the head."""
        return np.where(np.abs(head) < NO_HEAD, np.clip(head - self.bottom, 0, self.height), 0)

    def thickness(self, head: Array | None) -> Array | None:
        """Compute the saturated thickness, or None if it needs a head that is missing."""
        if head is None:
            return None if self.converts.any() else self._confined_thickness
        return np.where(self.converts, self.depth(head), self._confined_thickness)

    def _read_grid(self) -> None:
        if not (name := self.files.get("dis") or self.files.get("disv")):
            raise InputError("its grid is DISU, which is not supported. Use DIS or DISV.")
        written = _written_file(self._folder / name, "grb6") or f"{name}.grb"
        advice = f"Run MODFLOW first, and without NOGRB in {name}."
        grid = self._flopy.mf6.utils.MfGrdFile(str(_existing(self._folder / written, advice)))
        self.shape = shape = (int(grid.nlay), int(grid.nodes // grid.nlay))
        self.bottom, self.zones = grid.bot.reshape(shape), grid.idomain.reshape(shape)
        self.top = np.vstack([grid.top.reshape(1, -1), self.bottom[:-1]])
        self.height = np.where(self.zones > 0, self.top - self.bottom, 0)
        #: The saturated thickness of a convertible cell follows its head.
        self.converts = (np.reshape(grid._datadict["ICELLTYPE"], shape) != 0) & (self.zones > 0)
        #: Each connection joins a cell in the first array to a neighbour in the second.
        self.neighbours = np.repeat(np.arange(grid.nodes), np.diff(grid.ia)), grid.ja
        if (np.abs(np.subtract(*(each // shape[1] for each in self.neighbours))) > 1).any():
            raise InputError(
                "it has vertical pass-through cells (IDOMAIN = -1), which are not supported. Make "
                "them thin active cells."
            )
        points, self.starts, self.corners = (
            _rectangles(grid) if "dis" in self.files else _polygons(grid)
        )
        angle = np.radians(grid.angrot)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.points = points @ turn + [grid.xorigin, grid.yorigin]

    def _output(self, kind: str) -> Path | None:
        """Find the path to which the OC package writes its "budget" or its "head"."""
        name = "oc" in self.files and _written_file(self._folder / self.files["oc"], kind)
        return self._folder / name if name else None

    def _open_budget(self) -> Any:
        if (path := self._output("budget")) is None:
            raise InputError(
                "it saves no budget. Add `BUDGET FILEOUT flow.cbc` to the options of its OC "
                "package, `SAVE BUDGET ALL` to its first period, and SAVE_FLOWS to "
                f"{self._name_file}. Then run MODFLOW again."
            )
        path = _existing(path, "Run MODFLOW first.")
        if not path.stat().st_size:
            raise self._unsaved("flows")
        return self._flopy.utils.CellBudgetFile(path, precision="double")

    def _unsaved(self, what: str) -> InputError:
        return InputError(
            f"its budget has no {what}. Add SAVE_FLOWS to the OPTIONS block of {self._name_file}, "
            "check that its OC package has `SAVE BUDGET ALL`, and run MODFLOW again."
        )

    def steps(self) -> list[Step]:
        """Read all steps that the budget has saved."""
        with closing(self._open_budget()) as budget:
            records = budget.recordarray
            # A period of no length ends when the one before does, so times cannot name the steps.
            keys = records[["kper", "kstp"]].tolist()
            steps = [
                self._step([(records[i], np.asarray(budget.get_record(i))) for i in indices])
                for _, indices in groupby(range(len(records)), keys.__getitem__)
            ]
        self._check_records(records)
        sums = [np.sum(step.turnover()) / 2 for step in steps]
        lengths = np.diff([0, *(step.time for step in steps)])
        least = _QUIET * (lengths @ sums) / (steps[-1].time or 1)
        for step, own in zip(steps, sums, strict=True):
            step.throughput = max(own, least)
        return steps

    def _check_records(self, records: Array) -> None:
        kinds = {_text(record["text"]) for record in records}
        for kind in self.files:
            if kind in _STRESSES and not any(each.startswith(kind) for each in kinds):
                raise self._unsaved(f"flows of the {kind.upper()} package")
        if missing := set(range(1, self._period_count + 1)) - set(records["kper"].tolist()):
            raise InputError(
                f"its budget lacks stress period {min(missing)}. Check that MODFLOW ran to the "
                "end, and that the OC package has `SAVE BUDGET ALL` for every period."
            )

    @cached_property
    def heads(self) -> dict[tuple[int, int], tuple[float, Array]]:
        """Map the period and number of each step with saved heads to its time and heads."""
        path = (named := self._output("head")) and _find(named)
        header = [("step", "i4"), ("period", "i4"), ("times", "f8", 2), ("rest", "V28")]
        layer = np.dtype([*header, ("head", "f8", self.shape[1])])
        if not path or not (count := path.stat().st_size // (layer.itemsize * self.shape[0])):
            return {}
        return {
            (each["period"][0], each["step"][0]): (each["times"][0, 1], each["head"])
            for each in np.asarray(np.memmap(path, layer, "r", shape=(count, self.shape[0])))
        }

    def _step(self, data: list[tuple[Any, Array]]) -> Step:
        named, first = {_text(record["text"]): values for record, values in data}, data[0][0]
        if "flow-ja-face" not in named:
            raise self._unsaved("flows between cells")
        key = int(first["kper"]), int(first["kstp"])
        head = self.heads[key][1] if key in self.heads else None
        step = Step(*key, max(float(first["totim"]), 0.0), named["flow-ja-face"].ravel(), head)
        if (saturations := named.get("data-sat")) is not None:
            step.thickness = self.height * self._by_cell(saturations, saturations["sat"])
            if head is not None:  # MODFLOW smooths the saturation of cells that are nearly dry.
                step.thickness = np.where(self.converts, self.depth(head), step.thickness)
        else:
            step.thickness = self.thickness(head)
        if "sto-sy" in named:
            step.drained = np.reshape(named["sto-sy"], self.shape)
        for record, values in data:
            if (kind := _text(record["text"])).startswith(("sto-", "csub-")):
                self._add(step, STORAGE, values)
            # MODFLOW saves all seepage as UZF-GWD, and the mover's part of it once more.
            elif not kind.startswith(("flow-ja-face", "data-", "uzf-gwd to-mvr")):
                self._add(step, name := _text(record["paknam2"]), values)
                self._classify(name, kind[:3], values)
            if kind == "chd":
                step.is_held |= self._by_cell(values, np.ones(len(values))) > 0
        return step

    def _classify(self, name: str, kind: str, entries: Array) -> None:
        """Note what a package's record says about the solute in the water that it takes."""
        self.types[name] = kind
        takes, gives = entries["q"] < 0, entries["q"] > 0
        if kind in _BODIES:
            # Wells are apart from each other, whereas reaches and lakes may be connected.
            bodies = np.where(kind == "maw", entries["node2"], 0)
            if np.isin(bodies[gives], bodies[takes]).any():
                self.bodies[name] = _BODIES[kind]
        for column in entries.dtype.names or ():
            if column.strip().lower() == self._mixed.get(name) and entries[column][takes].any():
                self.evaporating.discard(name)
                self.partly_evaporating.add(name)

    def _by_cell(self, entries: Array, values: Array) -> Array:
        if entries.dtype.names is None:
            return np.reshape(values, self.shape)
        return np.bincount(entries["node"] - 1, values, self.bottom.size).reshape(self.shape)

    def _add(self, step: Step, name: str, entries: Array) -> None:
        """Add a record to a package's water. There may be several, as one for the mover."""
        columns = entries.dtype.names or ()
        rates = entries["q"] if columns else entries
        gain = np.maximum(rates, 0)
        waters: dict[Any, Array] = {(name, "gain"): gain, (name, "loss"): gain - rates}
        for column in columns[3:]:
            waters[name, "auxiliary", column.strip().lower()] = gain * entries[column]
        for key, water in waters.items():
            step.waters[key] = step.waters.get(key, 0) + self._by_cell(entries, water)

    def porosity(self) -> Array | None:
        """Read the porosity of the simulation's transport model, if it has one."""
        models = self._transport_models
        return self.inputs("mst", "porosity", model=models[0][1])[0] if models else None


def _text(raw: bytes) -> str:
    return raw.decode("utf-8", "replace").strip().lower()


def _rectangles(grid: Any) -> tuple[Array, Array, Array]:
    """Return a DIS grid's points, and the `starts` and `corners` that `Plan` takes."""
    x, y = np.append(0, grid.delr.cumsum()), grid.delc.sum() - np.append(0, grid.delc.cumsum())
    numbers = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    corners = np.stack([numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:], numbers[:-1, :-1]], -1)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return points, np.arange(0, corners.size + 1, 4), corners.ravel()


def _polygons(grid: Any) -> tuple[Array, Array, Array]:
    """Return a DISV grid's points, and the `starts` and `corners` that `Plan` takes.

    MODFLOW's polygons go clockwise and repeat their first corner.
    """
    starts, corners = grid.iavert, grid.javert
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    mirrored = starts[columns] + starts[columns + 1] - 1 - np.arange(len(corners))
    return np.reshape(grid._datadict["VERTICES"], (-1, 2)), starts, corners[mirrored]
