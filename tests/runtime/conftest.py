import os

import jax
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

DEFAULTS = {
    "jax_enable_compilation_cache": True,
    "jax_compilation_cache_dir": None,
    "jax_compilation_cache_max_size": -1,
    "jax_persistent_cache_min_compile_time_secs": 1.0,
    "jax_persistent_cache_min_entry_size_bytes": 0,
}


@pytest.fixture
def configure(monkeypatch, tmp_path):
    """Changes JAX's cache settings, which start as those of a user who has set none."""

    def configure(**settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in DEFAULTS}
    for name in DEFAULTS:
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setitem(os.environ, "XDG_CACHE_HOME", str(tmp_path))
    configure(**DEFAULTS)
    yield configure
    configure(**before)
