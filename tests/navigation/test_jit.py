import ast
import os
import subprocess
import sys

import numba
from support import ROOT, write

from leadline.navigation import jit


def test_a_read_only_install_caches_its_kernels_in_the_users_folder(tmp_path):
    write(
        tmp_path / "site/installed.py",
        """
        from leadline.navigation.jit import kernel

        @kernel("f8(f8)")
        def double(x):
            return 2 * x
        """,
    )
    write(tmp_path / "site/__pycache__", "")  # stops even root from writing there
    write(tmp_path / "no-home", "")

    def hits(home):
        own = {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), "NUMBA_CACHE_DIR": ""}
        code = "from installed import double; assert double(2.0) == 4; print(len(double.compiled.stats.cache_hits))"
        return int(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path / "site", env=os.environ | own))

    assert [hits(tmp_path / "home"), hits(tmp_path / "home"), hits(tmp_path / "no-home")] == [0, 1, 0]


def test_a_cached_kernel_loads_without_the_compiler(tmp_path):
    write(
        tmp_path / "installed.py",
        """
        import numpy as np

        from leadline.navigation.jit import kernel

        @kernel("f8[::1](i8)")
        def blank(n):
            return np.zeros(n)
        """,
    )
    code = "import sys, installed; print(installed.blank(2).tolist(), 'numba.np.arraymath' in sys.modules)"
    said = [subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) for _ in range(2)]
    assert said == ["[0.0, 0.0] True\n", "[0.0, 0.0] False\n"]


def test_a_kernel_compiles_where_numba_refuses_its_private_options(monkeypatch):
    njit = numba.njit
    monkeypatch.setattr(jit, "_cached", lambda dispatcher, signature: dispatcher.compile(signature) and dispatcher)
    monkeypatch.setattr(
        numba, "njit", lambda cache, **given: njit(**{k.replace("_nrt", "gone"): given[k] for k in given})
    )
    assert jit.kernel("f8(f8)", allocates=False)(lambda x: 2 * x)(1.5) == 3


def test_no_kernel_that_reorders_shares_numbas_power_function():
    """Otherwise two installs give different bytes, by which graph each ran first."""
    files = [ast.parse(path.read_text()) for path in (ROOT / "leadline").rglob("*.py")]
    functions = [node for file in files for node in ast.walk(file) if isinstance(node, ast.FunctionDef)]
    kernels = [one for one in functions if any("reorders=True" in ast.unparse(mark) for mark in one.decorator_list)]
    assert kernels
    assert [one.name for one in kernels if any(isinstance(node, ast.Pow) for node in ast.walk(one))] == []
