import pytest

import jax_cncdir as cd

from .saving import noticed, saved


@pytest.fixture
def read(tmp_path):
    """`read_compositions` on a file with the given content, and its notices."""
    return lambda content, **k: noticed(cd.read_compositions, saved(tmp_path, content), **k)


@pytest.fixture
def read_table(tmp_path):
    """Likewise for `read_table`."""
    return lambda content, **k: noticed(cd.read_table, saved(tmp_path, content), **k)
