import os
import warnings
import zlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_cncdir.runtime import cache

from ..reference import run_python

OTHER_FILES = ["notes.txt", "pip-cache", "trace-of-my-own", f"trace-{'0' * 64}.bak"]


def command(factors=(2,)):
    """Compiles new programs of one name, as a new process would."""
    with cache.managed():
        for factor in factors:
            assert float(jax.jit(lambda x, factor=factor: factor * x)(np.ones(()))) == factor


def files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*")}


def fill(folder, sizes):
    """Entries of both kinds in turn, the oldest first, and some older files that are none."""
    names = [f"jit_f-{i:064x}-cache" if i % 2 else f"trace-{i:064x}" for i in range(len(sizes))]
    folder.mkdir(exist_ok=True)
    for time, (name, size) in enumerate(zip(OTHER_FILES + names, [999] * 4 + sizes, strict=True)):
        (folder / name).write_bytes(bytes(size))
        os.utime(folder / name, (time, time))
    return names


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_entry_alone_is_replaced(configure, tmp_path, damage):
    folder = tmp_path / "jax_cncdir"
    command([2, 3])
    damaged, sound = folder.iterdir()
    damaged.write_bytes(damage(damaged.read_bytes()))
    before = files(folder)
    command([2, 3])
    assert files(folder)[sound.name] == before[sound.name]
    configure(jax_raise_persistent_cache_errors=True)
    try:
        command([2, 3])
    finally:
        configure(jax_raise_persistent_cache_errors=False)
    assert files(folder).keys() == before.keys()


def test_an_entry_that_only_xla_refuses_is_replaced(configure, tmp_path):
    command()
    (path,) = (tmp_path / "jax_cncdir").iterdir()
    path.write_bytes(zlib.compress(b"not a program"))
    command()
    assert zlib.decompress(path.read_bytes()) != b"not a program"


def test_other_warnings_pass(configure):
    with pytest.warns(UserWarning, match="other"), cache.managed():
        warnings.warn("other", stacklevel=1)


@pytest.mark.parametrize(
    "chosen",
    [
        {"jax_enable_compilation_cache": False},
        {"jax_compilation_cache_max_size": 0},
        {"jax_compilation_cache_max_size": 10},
        {"jax_persistent_cache_min_compile_time_secs": 1e3},
    ],
    ids=str,
)
def test_the_command_obeys_the_settings(configure, tmp_path, chosen):
    configure(**chosen)
    command()
    assert not files(tmp_path / "jax_cncdir")


def test_a_setting_that_equals_the_default_of_jax_is_obeyed(configure, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "1")
    with cache.managed():
        assert jax.config.jax_persistent_cache_min_compile_time_secs == 1


def test_the_default_limit_spares_compiled_programs_in_the_users_folder(
    configure, tmp_path, monkeypatch
):
    monkeypatch.setattr(cache, "DEFAULT_LIMIT", 250)
    own, users = tmp_path / "jax_cncdir", tmp_path / "users"
    names = fill(own, [100] * 4)
    command([])
    assert set(files(own)) == {*OTHER_FILES, *names[2:]}
    fill(users, [100] * 4)
    configure(jax_compilation_cache_dir=str(users))
    command([])
    assert set(files(users)) == {*OTHER_FILES, *names}


def test_trimming_keeps_the_newest_entries_that_fit_and_all_else(configure, tmp_path_factory):
    @settings(max_examples=25)
    @given(st.lists(st.integers(1, 100), max_size=6), st.integers(100, 400))
    def check(sizes, limit):
        folder = tmp_path_factory.mktemp("cache")
        names = fill(folder, sizes)
        configure(jax_compilation_cache_dir=str(folder), jax_compilation_cache_max_size=limit)
        command([])
        kept = [name for i, name in enumerate(names) if sum(sizes[i:]) <= limit]
        stamps = [name.replace("-cache", "-atime") for name in kept]
        assert set(files(folder)) == {*OTHER_FILES, *kept, *stamps}

    check()


@pytest.mark.slow
def test_a_second_command_adds_nothing_and_one_without_a_folder_works(configure, tmp_path):
    code = "import sys; from jax_cncdir.cli.main import main; sys.exit(main())"
    (data := tmp_path / "x.csv").write_text("a,b\n0.2,0.8\n0.5,0.5\n0.4,0.6\n")

    def fit(home):
        environment = os.environ | {"XDG_CACHE_HOME": str(home)}
        return run_python(code, "fit", data, "--family", "dirichlet", "--json", env=environment)

    first, entries = fit(tmp_path), set(files(tmp_path / "jax_cncdir"))
    assert {name.split("-")[0] for name in entries} >= {"trace", "jit_call"}
    # No folder can be made inside a file.
    assert fit(tmp_path) == fit(data) == first
    assert set(files(tmp_path / "jax_cncdir")) == entries
