"""A kernel runs, and runs its present code, whatever becomes of numba's cache."""

import importlib.util
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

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
