import inspect

import jax_cncdir as cd

from .reference import run_python


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jax_cncdir
print([m for m in ("pandas", "matplotlib", "arviz", "formulaic") if m in sys.modules])
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert run_python(code).split() == ["[]", "[]"]


def test_public_functions_and_distributions_have_an_example():
    for module in (cd, cd.special, cd.plots, cd.datasets):
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item) and item is not cd.DataNotice:
                assert ">>>" in item.__doc__ or "Example::" in item.__doc__, name
