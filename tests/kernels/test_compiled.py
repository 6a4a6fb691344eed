"""Numba's cache saves compiling, and nothing that happens to it gives an error or an old answer."""

import errno
import importlib
import os
import re
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import snd_jax
from snd_jax.kernels import compiled

CALLER = """
import callee
from constants import SHIFT
from snd_jax.kernels.compiled import compiled

@compiled
def loop(x):
    return callee.scaled(x) + SHIFT + {}
"""
CALLEE = "from snd_jax.kernels.compiled import inner\n\n@inner\ndef scaled(x):\n    return {} * x\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """As a new process would: `factor` × 10 + `shift` + `last` from three files, and if it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def fresh(factor=2, shift=1, last=0):
        files = {
            "caller": CALLER.format(last),
            "callee": CALLEE.format(factor),
            "constants": f"SHIFT = {shift}",
        }
        for name, text in files.items():
            if not (file := tmp_path / f"{name}.py").exists() or file.read_text() != text:
                file.write_text(text)
        compiled._file_hash.cache_clear()
        importlib.invalidate_caches()
        loop = importlib.import_module("caller").loop
        try:
            return loop(10), bool(loop.stats.cache_hits)
        finally:
            for name in files:
                del sys.modules[name]

    return fresh


def test_a_change_in_another_file_is_compiled(call):
    assert [call(), call()] == [(21, False), (21, True)]
    assert [call(factor=3), call(factor=3, shift=5), call(factor=3, shift=5)] == [
        (31, False),
        (35, False),
        (35, True),
    ]


DAMAGE = {
    "empty": lambda whole: b"",
    "cut short": lambda whole: whole[: len(whole) // 2],
    "partly zeros": lambda whole: whole[: len(whole) // 3] + bytes(64) + whole[len(whole) // 3 + 64 :],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_written_again(call, tmp_path, suffix, damage):
    call()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [call(), call()] == [(21, False), (21, True)]


def test_a_failed_write_does_not_bring_back_older_code(call, monkeypatch):
    replace = os.replace

    def full(draft, target):
        if str(target).endswith(".nbc"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(draft, target)

    call()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert call(last=100) == (121, False)
    assert call(last=100) == (121, False)


def test_a_loop_runs_with_no_folder_to_write_to(call, monkeypatch):
    def read_only(_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    assert [call(), call()] == [(21, False), (21, False)]


def test_no_other_module_compiles_with_numba():
    files = Path(snd_jax.__file__).parent.rglob("*.py")
    using = [file.name for file in files if re.search(r"\bnjit\b|numba\.jit", file.read_text("utf-8"))]
    assert using == ["compiled.py"]
