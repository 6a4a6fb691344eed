"""A plant with assays and a thousand unknowns, whose designs leave most of them unobserved."""

from pathlib import Path

import numpy as np

import snd_jax as snd

DATA = Path(__file__).parents[2] / "data"
# The candidates of two cheap designs.
CHOSEN = [
    """
    0 4 36 37 76 80 112 113 152 156 188 189 228 232 264 265 304 308 340 341 380 384 416 417 456 460 492 493
    532 536 568 569 608 612 644 645 684 688 720 721 760 764 796 797 836 840 872 873 914 918 930 956 966 967
    990 1008 1034 1044 1068 1086 1112 1122 1123 1146 1164 1190 1200 1224 1242 1268 1278 1302 1320 1346 1356
    1380 1398 1424 1434 1458 1476 1502 1512 1536 1554 1580 1590 1591 1614 1632 1658 1668 1669 1692 1710 1736
    1746 1770 1788 1814 1824 1848 1858 1862 1863 1864 1865 1866 1868
    """,
    """
    0 4 36 37 76 80 112 113 152 156 188 189 228 232 264 265 304 308 340 341 380 384 416 417 456 460 492 493
    532 536 568 569 608 612 644 645 684 688 720 721 760 764 796 797 836 840 872 873 918 930 956 990 1008
    1034 1068 1086 1112 1146 1164 1190 1224 1242 1268 1302 1320 1346 1380 1398 1424 1458 1476 1502 1536 1554
    1580 1614 1632 1658 1692 1710 1736 1770 1788 1814 1848 1862 1866 1868
    """,
]


def worst_sd_by_svd(part, mask):
    model, on = part.dense, np.append(mask, False)[part.owners]
    scale = np.linalg.norm(model.rows / np.sqrt(model.variance)[:, None], axis=0)
    rows = model.rows[on] / np.sqrt(model.variance[on])[:, None] / scale
    keys = model.keys * np.sqrt(part.weights)[:, None] / scale
    _, values, axes = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    axes = axes[values > 1e-11]
    assert (np.linalg.norm(keys - keys @ axes.T @ axes, axis=1) < 1e-10 * np.linalg.norm(keys, axis=1)).all()
    return np.linalg.norm(
        np.linalg.solve(np.linalg.qr(rows @ axes.T, mode="r").T, axes @ keys.T), axis=0
    ).max()


def test_round_off_makes_no_key_unobservable_and_withholds_no_proof():
    problem = snd.load_problem(DATA / "concentrator-485.toml")
    criterion, masks = problem.require[0].criterion, np.zeros((2, problem.size), bool)
    for mask, chosen in zip(masks, CHOSEN, strict=True):
        mask[list(map(int, chosen.split()))] = True
    (part,) = criterion.structure().parts
    expected = [worst_sd_by_svd(part, mask) for mask in masks]
    np.testing.assert_allclose(criterion(masks), expected, rtol=1e-6)
    assert criterion.why_unproved(masks) is None
    assert not criterion.explain(masks[1]).get("not_estimable")
