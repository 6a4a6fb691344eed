"""A second test of the modes that seem hidden, in which each entry of A has an error of its own. Host code.

Orthogonal methods leave an error in every entry that is in proportion to the norm of A. Along a long chain of
states that swamps the small entries through which a sensor sees the far end, and seen modes look hidden.
"""

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.modes.spectrum import ROUND_OFF, coupled_groups

# A pivot counts if it moves by less than `AGREEMENT` of itself when each entry moves by `ENTRY_ERROR`.
ENTRY_ERROR = 1e-12
AGREEMENT = 1e-2
RUNS = 5
# Sums of up to 2¹³ products of residues fit in 64 bits.
PRIME = 33_554_393
# A mode that shrinks this much in one step, beside the norm of A, keeps too few digits to be judged.
DIES = 1e-8


def reached(A: Floats, rows: Floats) -> Bools:
    """For each row, the states from which a path of non-zero entries leads to it. It can see no others."""
    paths = ((A != 0) | np.eye(len(A), dtype=bool)).astype(float)
    for _ in range(len(A).bit_length()):
        paths = np.minimum(paths @ paths, 1)
    return (rows != 0) @ paths > 0


def _residues(numbers: Floats) -> np.ndarray:
    """Each float, which is a whole number times a power of two, modulo the prime."""
    fractions, exponents = np.frexp(numbers)
    distinct, which = np.unique(exponents, return_inverse=True)
    powers = np.array([pow(2, int(exponent) - 53, PRIME) for exponent in distinct], np.int64)
    return np.ldexp(fractions, 53).astype(np.int64) % PRIME * powers[which].reshape(numbers.shape) % PRIME


def exact_rank(A: Floats, row: Floats, period: int) -> int:
    """The rank of c, c Aᵖ, c A²ᵖ, ... if every float is taken as exact. It is worked out modulo a prime."""
    power = step = _residues(A)
    for bit in f"{period:b}"[1:]:
        power = power @ power % PRIME
        power = power @ step % PRIME if bit == "1" else power
    vector, echelon, pivots = _residues(row), np.zeros((0, len(A)), np.int64), []
    while vector.any():
        pivots.append(int(vector.argmax()))
        vector = vector * pow(int(vector[pivots[-1]]), -1, PRIME) % PRIME
        echelon = np.vstack([(echelon - np.outer(echelon[:, pivots[-1]], vector)) % PRIME, vector])
        vector = vector @ power % PRIME
        vector = (vector - vector[pivots] @ echelon) % PRIME
    return len(pivots)


def perturbed(A: Floats, *, continuous: bool) -> Floats:
    """`RUNS` copies of A, in all but the first of which each non-zero entry is moved by its error.

    The error is relative, which keeps the tiny entries that join the ends of a chain. A tiny entry that no
    path of larger ones explains may be a stray, such as sin π. It gets the round-off of the eigenvalues of
    the two states that it joins, and so proves nothing.
    """
    radii = np.zeros(len(A))
    for group in coupled_groups(A):
        radii[group] = np.abs(np.linalg.eigvals(A[np.ix_(group, group)])).max()
    radii = np.where((radii == 0) | continuous, radii.max() or 1.0, radii)
    moving = np.abs(A) if continuous else np.minimum(np.abs(A), np.abs(A - np.eye(len(A))))
    scales, identity = np.outer(radii**0.5, radii**0.5), np.eye(len(A))
    explained = reached(A * (np.abs(A) > ENTRY_ERROR * scales), identity)
    errors = ENTRY_ERROR * moving + ROUND_OFF * scales * (identity + ((A != 0) & ~explained))
    draws = np.random.default_rng(0).normal(size=(RUNS, *A.shape))
    draws[0] = 0
    return (A + errors * draws) / radii.max()


def _sees_whole_cascade(copies: Floats, rows: Floats) -> bool:
    """Whether the states can be ordered to make A triangular, and the row then certainly sees every mode.

    Each eigenvector is found by substitution, from its state downstream. It must arrive, with one value in
    all `copies`, at the row or else at the next state with the same eigenvalue, whose Jordan chain it joins.
    """
    size = copies.shape[1]
    order = np.argsort(reached(copies[0], np.eye(size)).sum(axis=1), kind="stable")
    A, rows = copies[:, order][:, :, order], rows[:, order]
    if np.triu(A[0], 1).any():
        return False
    values, vectors = np.einsum("rii->ri", A), np.tile(np.eye(size), (RUNS, 1, 1))
    arrivals, going = np.zeros((RUNS, size)), np.ones(size, bool)
    for state in range(1, size):
        inflows = (A[:, state, None, :state] @ vectors[:, :state, :state])[:, 0]
        gaps = values[:, :state] - values[:, state, None]
        joins = going[:state] & (np.abs(gaps[0]) <= 1e4 * np.ptp(gaps, axis=0))
        arrivals[:, :state] += np.where(joins, inflows, 0)
        going[:state] &= ~joins
        vectors[:, state, :state] = np.where(going[:state], inflows / gaps, 0)
        vectors /= np.abs(vectors[0]).max(axis=0)
    arrivals = np.where(going, (rows[:, None] @ vectors)[:, 0], arrivals)
    return bool((np.abs(arrivals - arrivals[0]) < AGREEMENT * np.abs(arrivals[0])).all())


def _spans_everything(copies: Floats, rows: Floats) -> bool:
    """Whether all `copies` agree on each direction of Arnoldi's process, up to one for each state."""
    size = copies.shape[1]
    shifted, vectors = copies - np.eye(size) * np.trace(copies[0]) / size, rows[:, None]
    found = np.zeros_like(copies)
    for count in range(size):
        lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
        if not np.linalg.norm(vectors - vectors[0], axis=2).max() < AGREEMENT * lengths[0, 0, 0]:
            return False
        found[:, count : count + 1] = vectors / lengths
        basis, vectors = found[:, : count + 1], vectors / lengths @ shifted
        for _ in range(2):
            vectors = vectors - vectors @ basis.mT @ basis
    return True


def _reduced(rows: Floats, pivots: Ints) -> Floats:
    """Echelon `rows` with each pivot's column cleared. Equal columns stay equal to the last bit."""
    for count in reversed(range(len(rows))):
        rows[:count] -= np.outer(rows[:count, pivots[count]], rows[count])
    return rows


def assured(copies: Floats, row: Floats, period: int) -> Floats:
    """Directions that a row certainly sees, because all `copies` agree on them.

    Unless another test shows that it sees all, they come from Hessenberg's process, which is Gaussian
    elimination on c, c Aᵖ, ... The pivot is the best known entry among the states furthest downstream. In a
    cascade that is the next tank, and no zero of A is filled in.
    """
    size, draws = len(row), np.random.default_rng(1).normal(size=(RUNS, len(row)))
    draws[0] = 0
    vectors = row + ENTRY_ERROR * np.abs(row).max() * draws * (row != 0)
    found, pivots = np.zeros((RUNS, size, size)), np.zeros(size, int)
    with np.errstate(all="ignore"):
        powers = np.linalg.matrix_power(copies, period)
        if _sees_whole_cascade(powers, vectors) or _spans_everything(powers, vectors):
            return np.eye(size)
        feeds = (copies[0] != 0) & (copies[0].T == 0)
        for count in range(size):
            spread = np.abs(vectors - vectors[0]).max(axis=0) / np.abs(vectors[0])
            spread = np.where(np.abs(vectors[0]) > 1e-280, np.nan_to_num(spread, nan=np.inf), np.inf)
            last = ~feeds[vectors[0] != 0].any(axis=0) & (spread < AGREEMENT)
            pivots[count] = pivot = np.where(last | ~last.any(), spread, np.inf).argmin()
            if not spread[pivot] < AGREEMENT:
                return _reduced(found[0, :count], pivots[:count])
            found[:, count] = vectors / vectors[:, pivot, None]
            vectors = (found[:, count, None] @ powers)[:, 0]
            for earlier in range(count + 1):
                if (factors := vectors[:, pivots[earlier], None]).any():
                    vectors = vectors - factors * found[:, earlier]
    return np.eye(size)


def invariant_basis(A: Floats, row: Floats, directions: Floats) -> Floats | None:
    """Orthonormal columns that span `directions`, if those hold the row and A keeps them among themselves."""
    if not np.isfinite(directions).all():
        return None
    basis = np.linalg.qr(directions.T)[0]
    moved = np.vstack([row / np.linalg.norm(row), basis.T @ A / (np.linalg.norm(A) or 1.0)])
    return basis if np.abs(moved - moved @ basis @ basis.T).max() < ENTRY_ERROR else None


def cancels(A: Floats, row: Floats, hidden: Floats, *, may_die: bool) -> bool:
    """Whether each mode in the orthonormal columns `hidden` is kept from the row by terms that cancel.

    A symmetry hides a mode in that way. A mode that only fades on its way to the row, or that dies within a
    step, may be seen by less than round-off.
    """
    within, couplings = hidden.T @ A @ hidden, np.abs(A - np.diag(np.diag(A)))
    if may_die and np.linalg.svd(within, compute_uv=False)[-1] < DIES * np.linalg.norm(A, 2):
        return False
    values, vectors = np.linalg.eig(within)
    sizes = np.abs(modes := hidden @ vectors)
    terms, net = couplings @ sizes, sizes * np.abs(values - np.diag(A)[:, None])
    at_a_state = (terms > 1e4 * net) & (terms > 1e-7 * couplings.max()) & (sizes < 1e-7)
    at_the_row = np.abs(row) @ sizes > np.maximum(1e4 * np.abs(row @ modes), 1e-7 * np.linalg.norm(row))
    return bool((at_a_state.any(axis=0) | at_the_row).all())
