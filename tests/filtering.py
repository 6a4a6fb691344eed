"""Seeded plants of three states and four candidates, and their filters in plain NumPy and SciPy."""

import math

import numpy as np
from scipy.linalg import solve_discrete_are

MASKS = np.array([[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 1], [1, 0, 1, 0]], bool)


def seeded(seed, radius):
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(2, 3, 3))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return A, rng.normal(size=(4, 3)), root @ root.T + 0.1 * np.eye(3), rng.uniform(0.5, 2, 4)


def updated(X, C, variance):
    return X - X @ C.T @ np.linalg.solve(C @ X @ C.T + np.diag(variance), C @ X)


def by_scipy(A, C, Q, variance, mask):
    X = solve_discrete_are(A.T, C[mask].T, Q, np.diag(variance[mask]))
    return np.diag(updated(X, C[mask], variance[mask]))


def by_steps(A, C, Q, variance, mask, steps, periods=1):
    P, diagonals = np.eye(len(A)), []
    for step in range(1, steps + 1):
        due = mask & (step % np.asarray(periods) == 0)
        P = updated(A @ P @ A.T + Q, C[due], variance[due])
        P = (P + P.T) / 2
        diagonals.append(np.diag(P))
    return np.array(diagonals)


def with_covariance(A, C, Q, R, mask, steps, periods=1):
    """The filtered variances at each step from P = I, for noise of any covariance, even a singular one."""
    P, diagonals = np.eye(len(A)), []
    for step in range(1, steps + 1):
        due = np.asarray(mask, bool) & (step % np.asarray(periods) == 0)
        X, rows, noise = A @ P @ A.T + Q, C[due], R[np.ix_(due, due)]
        gain = X @ rows.T @ np.linalg.pinv(rows @ X @ rows.T + noise, 1e-13, hermitian=True)
        rest = np.eye(len(A)) - gain @ rows
        P = rest @ X @ rest.T + gain @ noise @ gain.T
        diagonals.append(np.diag(P))
    return np.array(diagonals)


def rod(cells, insulated=False):
    """Heat conduction along equal cells, whose two ends are held at zero or insulated."""
    A = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    A[[0, -1], [0, -1]] += insulated
    return A


def rod_nodes(cells):
    """How many of the modes sin(k π j / (n + 1)) vanish at each cell j of a rod with fixed ends."""
    return [math.gcd(cell, cells + 1) - 1 for cell in range(1, cells + 1)]


def cascade(rates):
    """The continuous A of first-order tanks in series, each fed by the one before it."""
    return np.diag(rates[1:], -1) - np.diag(rates)
