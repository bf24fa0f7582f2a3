"""The Schur field split that condenses the bubbles.

    [ G_bb | G_bu  C ] [ε_b]   [l_b]
    [------+---------]
    [ C^T  | A^T   0 ] [ε_u] = [ q ]
    [ G_ub | G_uu  A ] [ u ]   [l_u]

G_bb couples neighbouring cells, so the inverse of its cell blocks only preconditions it. The second
split is block triangular, and stands in for the Schur complement.
"""

from typing import Any

from petsc4py import PETSc

from hpc_asfem.linalg.factorisation import factorise
from hpc_asfem.linalg.petsc import Blocks, Owner
from hpc_asfem.linalg.transport import TransportSolver

# In the paper's norm G_bb is nearly singular, although the Schur complement is not. So it is
# preconditioned by the factors of a copy with this added to its unit diagonal.
_CELL_BLOCK_SHIFT = 0.02
# The default solve reduces the residual to 5 %, which two digits in the bubbles give in one step.
_BUBBLE_RTOL = 1e-2


def bubble_matrix(owner: Owner, gram: Blocks, operator: Blocks) -> Any:
    """Make the nested matrix above, without copies. Collective."""
    plain, coupling = operator[1, 0], operator[0, 0]
    upper = owner.nest([[gram[0, 1], coupling]])
    lower = owner.nest([[owner.transposed(coupling)], [owner.transposed(gram[0, 1])]])
    trial = owner.nest([[owner.transposed(plain), None], [gram[1, 1], plain]])
    return owner.nest([[gram[0, 0], upper], [lower, trial]])


def configure_bubble_split(
    owner: Owner, ksp: Any, transport: TransportSolver, on_bubbles: str
) -> None:
    """Set up `ksp`, whose operator is a `bubble_matrix`. Collective.

    G_bb is solved by its cell "blocks", by "cg" with those, or by shifted "factors".
    """
    lower = PETSc.PC.FieldSplitSchurFactType.LOWER
    splits = _schur_split(ksp, ("bubbles", "trial"), lower, PETSc.PC.FieldSplitSchurPreType.A11)
    if not splits:
        return
    bubbles, trial = splits
    if on_bubbles == "factors":
        shifted = owner.own(bubbles.getOperators()[0].copy())
        shifted.shift(_CELL_BLOCK_SHIFT)
        bubbles.setPC(factorise(owner, shifted, "bubbles_", symmetric=True).getPC())
    else:
        bubbles.getPC().setType("pbjacobi")
    if on_bubbles == "cg":
        bubbles.setType("cg")
        bubbles.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        bubbles.setTolerances(rtol=_BUBBLE_RTOL, atol=1e-300, max_it=500)
    bubbles.setFromOptions()

    split_nest(trial, ("residual", "solution"), PETSc.PC.CompositeType.MULTIPLICATIVE)
    for inner, transpose in zip(_inner_solvers(trial), (True, False), strict=False):
        transport.attach(inner.getPC(), transpose)
        inner.setFromOptions()


def configure_upwind_split(owner: Owner, ksp: Any) -> None:
    """Set up `ksp` for [G B; B^T 0], with B^T diag(G)⁻¹ B for the Schur complement. Collective."""
    full, selfp = PETSc.PC.FieldSplitSchurFactType.FULL, PETSc.PC.FieldSplitSchurPreType.SELFP
    for split in _schur_split(ksp, ("test", "trial"), full, selfp):
        operators = split.getOperators()
        split.setPC(factorise(owner, operators[1], split.getOptionsPrefix()).getPC())
        split.setOperators(*operators)
        split.setFromOptions()


def split_nest(ksp: Any, names: tuple[str, str], kind: Any) -> Any:
    """Make the preconditioner a field split into the two blocks of its nested matrix."""
    pc = ksp.getPC()
    pc.setType("fieldsplit")
    pc.setFieldSplitType(kind)
    pc.setFieldSplitIS(*zip(names, ksp.getOperators()[1].getNestISs()[0], strict=True))
    return pc


def _schur_split(ksp: Any, names: tuple[str, str], factorisation: Any, schur: Any) -> list[Any]:
    pc = split_nest(ksp, names, PETSc.PC.CompositeType.SCHUR)
    pc.setFieldSplitSchurFactType(factorisation)
    pc.setFieldSplitSchurPreType(schur)
    return _inner_solvers(ksp)


def _inner_solvers(ksp: Any) -> list[Any]:
    """Give the solvers of the two splits, or none if the user asks for another preconditioner."""
    ksp.setFromOptions()
    if (pc := ksp.getPC()).getType() != "fieldsplit":
        return []
    pc.setUp()
    splits = pc.getFieldSplitSubKSP()
    for split in splits:
        split.setType("preonly")
    return splits
