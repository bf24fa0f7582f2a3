"""A user's coefficients as UFL expressions that are free of any one level's mesh."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from hpc_asfem.assembly.degrees import polynomial_degree
from hpc_asfem.assembly.integral import Integral, Terms
from hpc_asfem.assembly.intervals import Enclosure, Interval, extremes, nodal_range
from hpc_asfem.errors import InputError
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import as_function, to_domain, to_field, to_fields, to_grid
from hpc_asfem.grid.grid import SHAPE, UNTAGGED, Field, Grid
from hpc_asfem.grid.tags import TagTable
from hpc_asfem.kernels.kernel import Kernel, point_kernel
from hpc_asfem.model.expressions import indicator, rebuilt, replaced, symbols_in
from hpc_asfem.model.interfaces import Interfaces
from hpc_asfem.model.keys import general_key
from hpc_asfem.model.parameters import Parameters
from hpc_asfem.model.tables import Table
from hpc_asfem.model.unknowns import ONLY, Unknowns
from hpc_asfem.parallel import Array, largest, smallest
from hpc_asfem.problem import (
    FUNCTIONS,
    Coefficient,
    Domain,
    NormalVelocity,
    Problem,
    TimeSeries,
    Unknown,
)

Shapes = Sequence[tuple[int, ...]]


class Binder:
    """A binder replaces functions, numbers and tags by symbols, whose values each level supplies.

    Numbers become symbols so that a sweep over their values compiles nothing new.
    """

    def __init__(self, problem: Problem, degree: int = 1, fits: bool = False) -> None:
        """`degree` is the degree of the unknowns. With `fits`, meshes must follow `interfaces`.

        Collective.
        """
        domain, self._span = problem.tagged_domain, problem.time
        #: The symbols that stand for functions of the time.
        self.series: dict[Any, TimeSeries] = {}
        self.tables: dict[Any, Table] = {}
        #: The bound expressions that hold any of them, with their keys.
        self.timed: list[tuple[str, Any]] = []
        self._bare = bare = to_grid(domain, {})
        self.comm, self.dim = bare.comm, bare.dim
        self.ufl_domain: Any = domain.mesh.ufl_domain()
        self.cell_tags = TagTable(self.comm, "cell", bare.cell_markers, domain.cell_names)
        self.facet_tags = TagTable(self.comm, "facet", bare.facet_markers, domain.facet_names)
        #: What `normal_velocity` refers to, once it is bound.
        self.velocity: Any = ufl.zero(self.dim)
        self._domain = domain
        self._functions = dict(domain.fields)
        #: The symbol of each function and series that has been bound.
        self._symbols: dict[Any, Any] = {}
        self._field_names: dict[Any, str] = {}
        #: The symbols that have one value in all cells: constants, and series of numbers.
        self._uniform: set[Any] = set()
        self._recomputed: dict[str, tuple[str, Callable[[Domain], Any]]] = {}
        self._constants: dict[Any, Array] = {}
        self._selections: dict[Any, tuple[str, list[int]]] = {}
        self._steps: dict[Any, list[Any]] = {}
        self._spaces: dict[Any, ufl.FunctionSpace] = {}
        self._computed: Any = weakref.WeakKeyDictionary()
        self.degree, self._fits = degree, fits
        self.interfaces = Interfaces(self.symbol, problem)
        self.parameters = Parameters(problem.goal, self.view)
        self.unknowns = Unknowns([*problem.species] or [ONLY], degree, self.view, self.value_of)

    def symbol(self, degree: int = 0, shape: tuple[int, ...] = ()) -> Any:
        """Make a new coefficient that is a polynomial on each cell."""
        if (degree, shape) not in self._spaces:
            element = simplex.lagrange(self.dim, degree, shape)
            self._spaces[degree, shape] = ufl.FunctionSpace(self.ufl_domain, element)
        return ufl.Coefficient(self._spaces[degree, shape])

    def constant(self, value: Any) -> Any:
        """Make a symbol that has one value everywhere."""
        return self.view(np.array(value, np.float64))

    def view(self, values: Array, degree: int | None = None) -> Any:
        """Make a symbol that follows the array, as a tensor or as the nodal values of a degree."""
        symbol = self.symbol(0, values.shape) if degree is None else self.symbol(degree)
        self._constants[symbol] = values.reshape(-1)[: symbol.ufl_element().dim]
        self._uniform.add(symbol)
        return symbol

    def selection(self, kind: str, markers: list[int]) -> Any:
        """Make a symbol that is 1 on the cells or facets with these markers, and 0 elsewhere."""
        symbol = self.symbol()
        self._selections[symbol] = (kind, markers)
        return symbol

    def region(self, key: str, entry: Any, tags: TagTable) -> Any:
        """Bind an entry's `on` and `where`, as 1 where both hold and 0 elsewhere."""
        inside = self.condition(f"{key}.where", entry.where)
        if entry.on is not None:
            inside *= self.selection(tags.kind, tags.select(f"{key}.on", entry.on))
        return inside

    def coefficient(self, key: str, given: Coefficient, shapes: Shapes = ((),)) -> Any:
        """Bind a coefficient, which must have one of the `shapes`. By default it is a scalar."""
        if isinstance(given, Mapping):
            return self._by_region(key, given, shapes)
        expression = self._as_ufl(key, given)
        if expression.ufl_shape not in shapes:
            wanted = " or ".join(map(_describe, shapes))
            raise InputError(
                f"{key}: got {_describe(expression.ufl_shape)}. "
                f"On this {self.dim}D mesh, give {wanted}."
            )
        if extract_type(expression, ufl.Argument) or isinstance(expression, ufl.classes.Condition):
            raise InputError(f"{key}: give a value, not a condition or a test or trial function.")
        return self.bound(key, expression)

    def vector(self, key: str, given: Coefficient) -> Any:
        """Bind a vector coefficient, which in 1D may be given as its one component."""
        found = self.coefficient(key, given, [(1,), ()] if self.dim == 1 else [(self.dim,)])
        return found if found.ufl_shape else ufl.as_vector([found])

    def datum(self, key: str, given: Coefficient) -> Any:
        """Bind a scalar that must be free of the unknowns."""
        self.refuse_unknowns(key, expression := self.coefficient(key, given))
        return expression

    def refuse_unknowns(self, key: str, expression: Any) -> None:
        if names := self.unknowns.used_in(expression):
            raise InputError(f"{key}: it cannot depend on {names[0]}. Write it without that.")

    def evaluator(self, key: str, expression: Any) -> Callable[[Array], Array]:
        """Turn a bound expression in the coordinates and numbers into a function of points."""
        if symbols_in(expression) - self._constants.keys():
            raise InputError(f"{key}: it cannot use fields, regions or t. Write it without them.")
        enclosure = Enclosure(expression)
        return lambda points: enclosure(points, points, self._at_time(None))[0]

    def sampler(self, expressions: Any, points: Array) -> Kernel:
        """Compile the values of some scalars at points of the reference cell. Collective."""
        return point_kernel(self.comm, ufl.as_vector(expressions), points.copy())

    def over_cells(self, integrand: Any, rule: int, *elements: Any) -> Integral:
        """Compile ∫ integrand over subdivided cells, times a basis function of each element.

        Collective.
        """

        def terms(kind: str, *arguments: Any) -> Terms:
            return [(math.prod(arguments, start=integrand), rule)] if kind == "cell" else []

        return Integral(self.comm, self.ufl_domain, terms, elements, ["cell"])

    def is_uniform(self, expression: Any) -> bool:
        """Tell whether a bound expression is the same everywhere. It may depend on the time."""
        has_place = extract_type(ufl.as_ufl(expression), ufl.classes.GeometricQuantity)
        return not has_place and symbols_in(expression) <= self._uniform

    def is_free_of_place(self, expression: Any) -> bool:
        """Tell whether a bound expression is uniform and free of the unknowns."""
        return self.is_uniform(expression) and not self.unknowns.used_in(expression)

    def holds_time(self, *expressions: Any) -> bool:
        """Tell whether any of the bound expressions depends on the time."""
        return not symbols_in(expressions).isdisjoint(self.series)

    def function_of_time(self, expression: Any) -> Callable[[float | None], float]:
        """Turn an expression that is the same everywhere into a Python function of the time."""
        enclosure, nowhere = Enclosure(expression, is_strict=True), np.zeros((1, 3))

        def value(time: float | None) -> float:
            (least,), (most,) = enclosure(nowhere, nowhere, self._at_time(time))
            return float(least) if least == most else math.nan

        return value

    def functions_of_time(self, expressions: Iterable[Any]) -> Callable[[float | None], Array]:
        """Turn uniform expressions into one function of the time, which gives all their values."""
        functions = list(map(self.function_of_time, expressions))
        return lambda time: np.array([function(time) for function in functions])

    def _at_time(self, time: float | None) -> Callable[[Any, int], Interval]:
        """Make the leaves of an `Enclosure` of uniform symbols."""
        return lambda symbol, component: (self.number_of(symbol, component, time),) * 2

    def parameter_derivatives(self, expression: Any) -> Callable[[float | None], Array]:
        """Differentiate a uniform expression by the parameters, as a function of the time."""
        return self.functions_of_time(self.parameters.slopes([expression]))

    def value_of(self, expression: Any) -> float | None:
        """Evaluate an expression that is free of place, time and parameters.

        Unknowns take their typical values, and any other expression gives None.
        """
        is_number = self.is_uniform(expression) and not self.holds_time(expression)
        is_number &= not self.parameters.are_in(expression)
        return self.function_of_time(expression)(None) if is_number else None

    def shape_symbol(self) -> Any:
        """Give the symbol for the domain's `shape`."""
        assert self._domain.shape is not None
        self._functions[SHAPE] = self._domain.shape
        return self._field_symbol(self._domain.shape)

    def is_smooth(self, expression: Any) -> bool:
        """Tell whether a bound expression has no condition and no piecewise constant field."""
        fields = symbols_in(expression) - self._uniform
        by_cell = any(field.ufl_element().embedded_superdegree == 0 for field in fields)
        return not by_cell and not extract_type(expression, ufl.classes.Condition)

    def condition(self, key: str, given: Any) -> Any:
        """Bind a condition as 1 where it holds and 0 elsewhere. None holds everywhere."""
        if given is None or isinstance(given, bool):
            return ufl.as_ufl(int(given is not False))
        if not isinstance(given, ufl.classes.Condition):
            raise InputError(f"{key}: this is not a condition. Give one such as x[0] < 0.5.")
        return self.bound(key, indicator(given))

    def bound(self, key: str, expression: Any) -> Any:
        """Replace the functions and constants in any UFL expression by symbols."""
        replacements = dict(self.parameters.stand_ins)
        self.parameters.check(key, expression)
        expression = self.interfaces.substituted(key, expression) if self._fits else expression
        for constant in sorted(extract_type(expression, ufl.Constant), key=lambda c: c.count()):
            if constant not in replacements:
                replacements[constant] = self.constant(constant.value)
        for function in extract_coefficients(expression):
            if isinstance(function, FUNCTIONS):
                replacements[function] = self._field_symbol(function)
            elif isinstance(function, NormalVelocity):
                replacements[function] = ufl.dot(self.velocity, ufl.FacetNormal(self.ufl_domain))
            elif isinstance(function, TimeSeries):
                replacements[function] = self._series_symbol(key, function)
            elif isinstance(function, Unknown):
                replacements[function] = self.unknowns.symbol(key, function.species)
        expression = replaced(self._without_numbers(expression), replacements)
        if any(domain != self.ufl_domain for domain in ufl.domain.extract_domains(expression)):
            raise InputError(f"{key}: it is written on another mesh. Use the problem's mesh.")
        if any(isinstance(given, Unknown) for given in replacements):
            is_capacity = general_key(key).startswith("equation.capacity")
            expression = self.unknowns.smoothed(expression, switches=not is_capacity)
        if any(symbol in self.series for symbol in replacements.values()):
            self.timed.append((key, expression))
        return expression

    def _series_symbol(self, key: str, series: TimeSeries) -> Any:
        if self._span is None:
            raise InputError(f"{key}: it depends on t, but the case is steady. Add a [time] table.")
        if series not in self._symbols:
            self.series[symbol := self._new_symbol(series)] = series
            if series.functions:
                self._steps[symbol] = list(map(self._field_symbol, series.functions))
            else:
                self._uniform.add(symbol)
                if series.table:
                    self.tables[symbol] = Table(*series.table, self._span)
        return self._symbols[series]

    def at(self, symbol: Any, time: float | None) -> float:
        """Give a series' value at a time, or the fractional index among the series' functions."""
        assert time is not None
        return float(self.tables.get(symbol, self.series[symbol]).at(time))

    def number_of(self, symbol: Any, component: int, time: float | None) -> Any:
        """Give the value of a uniform symbol, or None for any other symbol."""
        if symbol in self._constants:
            return self._constants[symbol][component]
        return np.float64(self.at(symbol, time)) if symbol in self._uniform else None

    def range_of(self, symbol: Any, component: int, grid: Grid) -> Interval:
        """Bound a symbol at the nodes of this one mesh, over the whole run. Collective."""
        values: Any = [-np.inf, np.inf]
        if symbol in self._steps:
            values = [self.range_of(step, component, grid) for step in self._steps[symbol]]
        elif symbol in self._field_names:
            values = nodal_range(self._value(grid, symbol), symbol, component)
        elif (uniform := self._uniform_values(symbol)) is not None:
            values = uniform[component :: math.prod(symbol.ufl_shape)]
        return np.float64(smallest(self.comm, values)), np.float64(largest(self.comm, values))

    def hull(self, symbol: Any, grid: Grid, cells: Array, facets: Array) -> Array | None:
        """List values between which a symbol stays in these cells, on any finer mesh at any time.

        The values are laid out as nodal ones, with one row for each cell or a single row for all.
        A symbol that later meshes compute anew gives None.
        """
        if symbol in self._steps:
            steps = [self.hull(step, grid, cells, facets) for step in self._steps[symbol]]
            return np.hstack(extremes(each for each in steps if each is not None))
        if symbol in self._selections:
            chosen = self._value(grid, symbol)
            return chosen[(cells, facets)[: chosen.ndim - 1]]
        if (name := self._field_names.get(symbol)) is not None and name not in self._recomputed:
            return _bernstein_coefficients(self.dim, grid.fields[name], cells)
        return self._uniform_values(symbol)

    def _uniform_values(self, symbol: Any) -> Array | None:
        """List a constant's values, or those between which a series stays during the run."""
        if self._span and (series := self.series.get(symbol)) is not None:
            ends = np.array([self._span.start, self._span.end])
            times, values = series.table or (ends, ends)
            return np.append(series.at(ends), values[(ends[0] <= times) & (times <= ends[1])])
        return self._constants.get(symbol)

    def enclosed(self, expression: Any, grid: Grid, known: Mapping[Any, Interval]) -> Interval:
        """Bound an expression on a mesh, given the ranges of the `known` symbols. Collective."""

        def leaf(symbol: Any, component: int) -> Interval:
            return known.get(symbol) or self.range_of(symbol, component, grid)

        low, high = (np.pad(x, (0, 3 - grid.dim))[None] for x in grid.bounds)
        (least,), (most,) = Enclosure(expression)(low, high, leaf)
        return least, most

    def is_never_negative(self, expression: Any, grid: Grid) -> bool:
        """Tell whether interval arithmetic proves an expression never negative. Collective."""
        return bool(self.enclosed(expression, grid, {})[0] >= 0)

    def _without_numbers(self, expression: Any) -> Any:
        """Replace numbers by a symbol. Exponents stay, as they decide what is a polynomial."""
        nodes = unique_post_traversal(expression)
        found = (float(n) for node in nodes for n in node.ufl_operands if _is_free_number(node, n))
        if not (numbers := list(dict.fromkeys(found))):
            return expression
        symbol = self.constant(numbers)

        def rule(node: Any, *operands: Any) -> Any:
            pairs = zip(node.ufl_operands, operands, strict=True)
            with_symbols = [
                symbol[numbers.index(float(old))] if _is_free_number(node, old) else new
                for old, new in pairs
            ]
            return rebuilt(node, with_symbols)

        return map_expr_dag(rule, expression)

    def has_field(self, expression: Any) -> bool:
        """Tell whether a bound expression holds a function on the mesh."""
        return not symbols_in(expression).isdisjoint(self._field_names | self._steps)

    def has_zero_factor(self, expression: Any) -> bool:
        """Tell whether the expression holds a field, or a constant that is zero at present."""
        constants = (self._constants.get(symbol, 1) for symbol in symbols_in(expression))
        return self.has_field(expression) or not all(map(np.all, constants))

    def initial_grid(self) -> Grid:
        """Give the problem's mesh, with every function bound so far as a field. Collective."""
        return self._bare.with_fields(to_fields(self._domain, self._functions))

    def refreshed(self, grid: Grid) -> Grid:
        """Give the grid the fields that the user's callables compute on its mesh. Collective."""
        if missing := [name for name in self._field_names.values() if name not in grid.fields]:
            raise InputError(f"resume: the stored mesh lacks the field '{missing[0]}'. Start anew.")
        if not self._recomputed or grid.mesh is self._domain.mesh:
            return grid
        if grid.mesh not in self._computed:
            given, fields = self._domain, {}
            domain = to_domain(grid, given.cell_names, given.facet_names, list(given.fields))
            for name, (key, compute) in self._recomputed.items():
                fields[name] = to_field(grid.mesh, as_function(key, grid.mesh, compute(domain)))
                if fields[name][1:] != grid.fields[name][1:]:
                    raise InputError(f"{key}: its function changed its degree or shape. Keep them.")
            self._computed[grid.mesh] = fields
        return grid.with_fields({**grid.fields, **self._computed[grid.mesh]})

    def values(self, grid: Grid) -> Mapping[Any, Array]:
        """Map the symbols made here, now or later, to their values. Plain `symbol`s have none."""
        values = _Values(partial(self._value, grid))
        values.update(self.interfaces.sides(grid))
        return values

    def values_at(self, grid: Grid, time: float | None) -> dict[Any, Array]:
        """Give the values at this time of the symbols that depend on it."""
        found = {}
        for symbol in self.series:
            if steps := self._steps.get(symbol):
                share, first = math.modf(self.at(symbol, time))
                before, after = (
                    self._value(grid, s) for s in [*steps, steps[-1]][int(first) :][:2]
                )
                found[symbol] = (1 - share) * before + share * after if share else before
            else:
                found[symbol] = np.broadcast_to(self.at(symbol, time), (len(grid.cell_markers), 1))
        return found

    def _value(self, grid: Grid, symbol: Any) -> Array:
        if (values := self._constants.get(symbol)) is not None:
            return np.broadcast_to(values, (len(grid.cell_markers), len(values)))
        if symbol in self._selections:
            kind, markers = self._selections[symbol]
            present = grid.cell_markers if kind == "cell" else grid.facet_markers
            return np.isin(present, markers).astype(np.float64)[..., None]
        return grid.fields[self._field_names[symbol]].values

    def _as_ufl(self, key: str, given: Any) -> Any:
        if isinstance(given, ufl.core.expr.Expr):
            is_number = isinstance(given, ufl.classes.RealValue)
            return self.constant(float(given)) if is_number else given
        if isinstance(given, Real) and not isinstance(given, bool):
            if not math.isfinite(given):
                raise InputError(f"{key}: {given} is not finite. Give a finite number.")
            return self.constant(given) if given else ufl.zero()
        if callable(given):
            for name, (_, compute) in self._recomputed.items():
                if compute is given:
                    return self._functions[name]
            function = as_function(key, self._domain.mesh, given(self._domain))
            self._recomputed[self._field_names[self._field_symbol(function)]] = (key, given)
            return function
        if isinstance(given, list | tuple | np.ndarray) and len(given) > 0:
            entries = [self._as_ufl(key, entry) for entry in given]
            if len({entry.ufl_shape for entry in entries}) == 1:
                return ufl.as_tensor(entries)
        raise InputError(
            f"{key}: cannot use {given!r:.60}. Give a number, a UFL expression, "
            "a list of them with rows of equal length, or a mapping from cell tags to those."
        )

    def _field_symbol(self, function: Any) -> Any:
        if function not in self._symbols:
            known = (name for name, other in self._functions.items() if other is function)
            name = next(known, f"coefficient {len(self._functions)}")
            self._functions[name] = function
            self._field_names[self._new_symbol(function)] = name
        return self._symbols[function]

    def _new_symbol(self, function: Any) -> Any:
        symbol = self.symbol(function.ufl_element().embedded_superdegree, function.ufl_shape)
        return self._symbols.setdefault(function, symbol)

    def _by_region(self, key: str, table: Mapping[Any, Any], shapes: Shapes) -> Any:
        if not table:
            raise InputError(f"{key}: the table is empty. Give a value for each region.")
        markers = [self.cell_tags.select(key, tag) for tag in table]
        if missing := set(self.cell_tags.present).difference(*markers):
            names = [
                str(t) for t, of_tag in self.cell_tags.markers.items() if missing & set(of_tag)
            ]
            if missing == {UNTAGGED}:
                raise InputError(f"{key}: some cells have no tag. Tag them, or give one value.")
            raise InputError(f"{key}: no value for the region {' / '.join(names)}. Add one.")
        values = [self.coefficient(f"{key}.{tag}", value, shapes) for tag, value in table.items()]
        if len({value.ufl_shape for value in values}) > 1:
            values = [
                value if value.ufl_shape else value * ufl.Identity(self.dim) for value in values
            ]
        result = values[-1]
        for chosen, value in zip(markers[-2::-1], values[-2::-1], strict=True):
            result = choose(ufl.gt(self.selection("cell", chosen), 0.5), value, result)
        return result


class _Values(dict[Any, Array]):
    """This dictionary computes a symbol's values when they are first read."""

    def __init__(self, compute: Callable[[Any], Array]) -> None:
        self._compute = compute

    def __missing__(self, symbol: Any) -> Array:
        return self.setdefault(symbol, self._compute(symbol))


def _bernstein_coefficients(dim: int, field: Field, cells: Array) -> Array:
    """Give a field's Bernstein coefficients, which bound the field between its nodes too."""
    if field.degree < 2:
        return field.values[cells]
    inverse = np.linalg.inv(simplex.bernstein(dim, field.degree))
    return field.values[cells] @ np.kron(inverse.T, np.eye(math.prod(field.shape)))


def choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Make a `ufl.conditional`, but keep a choice between zeros recognisable as zero."""
    if is_zero(chosen) and is_zero(otherwise):
        return ufl.as_ufl(chosen)
    return ufl.conditional(condition, chosen, otherwise)


def zero_if_nan(slope: Any) -> Any:
    """Replace NaN by 0, as derivatives of tanh and the like give inf/inf far from a layer."""
    if polynomial_degree(slope) is not None:
        return slope
    return ufl.conditional(ufl.ge(abs(slope), 0), slope, 0)


def is_zero_number(given: Any) -> bool:
    """Tell whether a coefficient, as the user gave it, is the number zero."""
    return isinstance(given, Real) and given == 0


def is_zero(expression: Any) -> bool:
    """Tell whether the expression is a literal zero."""
    return isinstance(ufl.as_ufl(expression), ufl.classes.Zero)


def _is_free_number(node: Any, operand: Any) -> bool:
    if isinstance(node, ufl.classes.Power | ufl.classes.BesselFunction):
        return False
    is_sign = isinstance(operand, ufl.classes.IntValue) and abs(int(operand)) == 1
    return isinstance(operand, ufl.classes.RealValue) and not is_sign


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a list of {shape[0]} components"
    return f"a {' by '.join(map(str, shape))} table" if shape else "a single value"
