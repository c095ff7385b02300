"""A kernel runs, and runs its present code, whatever becomes of numba's cache."""

import importlib.util
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import riskset
from riskset.kernels import head_start

SOURCE = "from riskset.kernels.jit import kernel\n@kernel\ndef scaled(x):\n    return {} * x\n"


@pytest.fixture
def load(tmp_path):
    """Gives the kernel as a new process would have it, after a change of its `factor` if given."""

    def imported(factor=None):
        file = tmp_path / "scaling.py"
        if factor:
            file.write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", file)
        sys.modules["scaling"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.scaled

    yield imported
    del sys.modules["scaling"]


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("room", [0, 4000], ids=["for nothing", "for the index alone"])
def test_a_full_disk_neither_stops_a_kernel_nor_revives_old_code(load, room):
    assert load(2)(1.0) == 2
    changed = load(30)
    with room_for(room):
        assert changed(1.0) == 30
    assert load()(1.0) == 30


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_again(load, kind):
    first = load(2)
    first(1.0)
    [file] = Path(first.stats.cache_path).glob(f"*.{kind}")
    file.write_bytes(file.read_bytes()[:40])
    assert load()(1.0) == 2
    again = load()
    assert again(1.0) == 2
    assert sum(again.stats.cache_hits.values()) == 1


def test_an_index_that_points_to_other_code_is_not_believed(load):
    first = load(2)
    assert (first(1.5), first(7)) == (3, 14)
    one, other = Path(first.stats.cache_path).glob("*.nbc")
    swapped = other.read_bytes(), one.read_bytes()
    one.write_bytes(swapped[0])
    other.write_bytes(swapped[1])
    again = load()
    assert (again(1.5), again(7)) == (3, 14)
    assert not again.stats.cache_hits


def test_the_head_start_compiles_what_a_fit_uses():
    riskset.fine_gray(riskset.Cohort(riskset.simulate(300, terms=2)), "x1 + x2", 1)
    assert [k.__name__ for k, types in head_start.late_kernels() if types not in k.signatures] == []


@pytest.mark.slow
def test_the_head_start_fills_an_empty_cache_once(tmp_path):
    first = "from riskset.kernels import head_start as h; h.start().join()"
    second = (
        "from riskset.kernels import head_start as h; assert h.start() is None\n"
        "for k, types in h.late_kernels(): k.compile(types); assert k.stats.cache_hits, k"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for script in first, second:
        ran = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
        assert ran.returncode == 0, ran.stderr.decode()
