"""FFCx kernels, compiled once and then run on plain arrays of any mesh."""

import ctypes
import math
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import basix
import basix.ufl
import ffcx
import ffcx.naming
import numpy as np
import ufl

from hpc_asfem import compat
from hpc_asfem.kernels.cache import library
from hpc_asfem.kernels.loops import Loops, address, source_of
from hpc_asfem.kernels.products import Products, Rule
from hpc_asfem.parallel import Array, Comm

# FFCx would otherwise round sample points that lie just inside a cell onto its boundary.
_OPTIONS = {"table_rtol": 1e-12, "table_atol": 1e-12}
# This many numbers take 1 MiB, so a chunk of tensors is still in the cache when it is used.
_CHUNK = 1 << 17
# On a tetrahedron, Basix's default rules of these degrees have negative weights.
_NEGATIVE = range(3, 9)
_INPUTS = "const double *, const double *, const double *, const int *, const uint8_t *, void *"
_MEASURES = {"cell": ufl.dx, "boundary": ufl.ds, "interior": ufl.dS}
_ACCESSORS = """
void *entry_point(void) {{ return (void *){kernel}; }}
int coefficient_count(void) {{ return {name}.num_coefficients; }}
int coefficient_position(int i) {{
  return (int[]){{{places}}}[{name}.original_coefficient_positions[i]];
}}
"""


@dataclass(frozen=True)
class Cells:
    """These are the cells' coordinates and coefficient values, which kernels read.

    `data` holds each coefficient's values as (cells, width), or as (cells, facets, width) if they
    belong to a cell's facets. Arrays may be strided or broadcast, except along the width.
    """

    vertices: Array
    data: Mapping[ufl.Coefficient, Array]
    _parent: "Cells | None" = None
    _sources: dict[Any, tuple[int, ...]] = field(default_factory=dict, init=False)

    def including(self, data: Mapping[ufl.Coefficient, Array]) -> "Cells":
        """Give the same cells with more data."""
        return Cells(self.vertices, ChainMap(dict(data), cast(Any, self.data)), self)

    def source(self, coefficient: Any) -> tuple[int, ...]:
        """Describe where a coefficient's values are, as a `source_t` of loops.c."""
        if found := self._sources.get(coefficient):
            return found
        if self._parent and coefficient not in cast(Any, self.data).maps[0]:
            return self._parent.source(coefficient)
        values = self.data[coefficient]
        if values.dtype != np.float64 or values.shape[-1] != coefficient.ufl_element().dim:
            raise ValueError(f"values of shape {values.shape} do not fit {coefficient}")
        facet_stride = values.strides[1] if values.ndim == 3 else 0
        found = (address(values), values.strides[0] // 8, facet_stride // 8, values.shape[-1])
        return self._sources.setdefault(coefficient, found)


class Kernel:
    """A kernel computes an array of the shape `shape` for each cell or facet."""

    def __init__(
        self, comm: Comm, source: Any, salt: str, coefficients: Sequence[Any], shape: Sequence[int]
    ) -> None:
        """Use `form_kernel` or `point_kernel`. Collective."""
        signature = ffcx.naming.compute_signature([source], salt)
        versions = (ffcx.__version__, basix.__version__, ufl.__version__)
        is_matrix = _is_cell_matrix(source)
        identity = f"{signature} {versions} {_OPTIONS} {_ACCESSORS}"
        if is_matrix:
            identity += source_of("products.c") + source_of("products.py")
        generate = _as_products if is_matrix else _generated
        compiled = library(comm, identity, lambda: generate(source, coefficients))
        compiled.entry_point.restype = ctypes.c_void_p
        self._entry_point: int = compiled.entry_point()
        self._loops = Loops(comm)
        positions = map(compiled.coefficient_position, range(compiled.coefficient_count()))
        self.coefficients = [coefficients[position] for position in positions]
        self.shape = tuple(shape)

    def __call__(self, cells: Cells, slots: Array) -> Array:
        """Compute the array of each entity in `slots`, which has the shape (entities, sides)."""
        result = np.empty((len(slots), *self.shape))
        self._loops.call("tabulate", *self._inputs(cells, slots), math.prod(self.shape), result)
        return result

    def chunks(self, cells: Cells, slots: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the slots a few at a time, each batch with its arrays."""
        step = max(1, _CHUNK // math.prod(self.shape))
        for start in range(0, len(slots), step):
            part = slots[start : start + step]
            yield part, self(cells, part)

    def adder(self, cells: Cells, slots: Array, dofs: Array, sums: Array) -> Callable[[], float]:
        """Prepare a function that adds the element vectors to `sums`, and gives their 1-norm."""
        size, inputs = np.zeros(1), self._inputs(cells, slots)
        add = self._loops.bound("add_vectors", *inputs, dofs.shape[1], dofs, size, sums)

        def call(_kept_alive: Cells = cells) -> float:
            add()
            return float(size[0])

        return call

    def _inputs(self, cells: Cells, slots: Array) -> tuple[int | Array, ...]:
        """List the arguments that `tabulate` and `add_vectors` of loops.c both begin with."""
        return (
            self._entry_point,
            *slots.shape,
            np.ascontiguousarray(slots, np.int32),
            cells.vertices.shape[1],
            cells.vertices,
            len(self.coefficients),
            np.array(list(map(cells.source, self.coefficients)), np.int64),
        )


def form_kernel(
    comm: Comm, domain: ufl.Mesh, kind: str, terms: Sequence[tuple[Any, int | Rule]]
) -> Kernel | None:
    """Compile the element tensor of a sum of integrands, each with a quadrature degree or rule.

    `kind` is "cell", "boundary" or "interior". None stands for a sum that is zero. Collective.
    """
    integrals: list[Any] = []
    salt = ""
    for integrand, rule in terms:
        if isinstance(rule, int):
            metadata: dict[str, Any] = {"quadrature_degree": rule}
            if kind == "cell" and domain.ufl_cell() == ufl.tetrahedron and rule in _NEGATIVE:
                metadata["quadrature_rule"] = "Xiao-Gimbutas"
        else:
            points, weights = rule
            metadata = {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
            salt += points.tobytes().hex()
        if not isinstance(ufl.as_ufl(integrand), ufl.classes.Zero):
            integrals += (integrand * _MEASURES[kind](domain=domain, metadata=metadata)).integrals()
    if not integrals:
        return None
    form = ufl.Form(integrals)
    sides = 2 if kind == "interior" else 1
    shape = [sides * argument.ufl_element().dim for argument in form.arguments()]
    with warnings.catch_warnings():
        # An older UFL doubts its own signature of a custom rule, which the salt makes safe.
        warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value")
        return Kernel(comm, form, salt, form.coefficients(), shape)


def facet_kernel(
    comm: Comm, domain: ufl.Mesh, data: Sequence[Any], rule: int | Rule, degree: int = 0
) -> Kernel:
    """Compile a boundary facet's integrals of 1 and `data` times its cell's Lagrange functions.

    Collective.
    """
    variant = basix.LagrangeVariant.equispaced if degree else basix.LagrangeVariant.unset
    cell = domain.ufl_coordinate_element().cell_type
    element = basix.ufl.element("DG", cell, degree, variant, shape=(len(data) + 1,))
    outputs = ufl.TestFunction(ufl.FunctionSpace(domain, element))
    integrand = ufl.dot(ufl.as_vector([1, *data]), outputs)
    kernel = form_kernel(comm, domain, "boundary", [(integrand, rule)])
    assert kernel is not None
    return kernel


def point_kernel(comm: Comm, vector: Any, points: Array) -> Kernel:
    """Compile the values of a UFL vector at points of the reference cell. Collective."""
    coefficients = ufl.algorithms.extract_coefficients(vector)
    shape = (len(points), *vector.ufl_shape)
    return Kernel(comm, (vector, points), points.tobytes().hex(), coefficients, shape)


def _is_cell_matrix(source: Any) -> bool:
    return (
        isinstance(source, ufl.Form)
        and source.integrals()[0].integral_type() == "cell"
        and [argument.ufl_shape for argument in source.arguments()] == [(), ()]
    )


def _generated(source: Any, coefficients: Sequence[Any]) -> str:
    code = compat.generate_c(source, _OPTIONS)
    name = kernel = re.findall(r"^ufcx_(?:form|expression) (\w+) =", code, re.MULTILINE)[0]
    if isinstance(source, ufl.Form):
        count = len(re.findall(r"^ufcx_integral \w+ =", code, re.MULTILINE))
        if count == 0:  # The form has vanished with its derivatives.
            return f"{code}\nstatic void nothing(void) {{}}" + _accessors(name, "nothing", [])
        if count > 1:
            raise NotImplementedError("FFCx did not make exactly one kernel of this form")
        kernel += ".form_integrals[0][0]"
    return code + _accessors(name, f"{kernel}.tabulate_tensor_float64", range(len(coefficients)))


def _rule_of(cell: basix.CellType, metadata: Mapping[str, Any]) -> Rule:
    """Make the quadrature rule that `form_kernel` has named in an integral's metadata."""
    family = basix.quadrature.string_to_type(metadata.get("quadrature_rule", "default"))
    points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], family)
    return np.array(points), np.array(weights)


def _as_products(form: ufl.Form, coefficients: Sequence[Any]) -> str:
    cell = form.ufl_domain().ufl_coordinate_element().cell_type
    rules = [_rule_of(cell, integral.metadata()) for integral in form.integrals()]
    products = Products(form, rules)
    code = compat.generate_c((products.factors, products.points), _OPTIONS)
    name = re.findall(r"^ufcx_expression (\w+) =", code, re.MULTILINE)[0]
    places = map(coefficients.index, ufl.algorithms.extract_coefficients(products.factors))
    sample = f"#define sample ((void (*)(double *, {_INPUTS})){name}.tabulate_tensor_float64)"
    parts = [code, sample, products.definitions(), source_of("products.c")]
    return "\n".join(parts) + _accessors(name, "products", places)


def _accessors(name: str, kernel: str, places: Iterable[int]) -> str:
    """Write the C functions that `Kernel` calls. `places` maps FFCx's coefficients to ours."""
    return _ACCESSORS.format(name=name, kernel=kernel, places=", ".join(map(str, [*places, 0])))
