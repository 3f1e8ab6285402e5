"""Damaged files are read or refused with a message. Nothing else may happen."""

import pytest
from support import fuzz

# Seeds that once ended in a traceback. Those of a reader hold while its valid file is the same.
FOUND = {
    "workspace.json": (169,),
    "release/workspace.json": (166,),
    "build.yml": (23,),
    "result.json": (70, 198, 275, 315, 1485, 2935),
}


@pytest.fixture(scope="module")
def readers(tmp_path_factory):
    return fuzz.readers(tmp_path_factory.mktemp("valid"))


def test_every_reader_survives_damage(readers):
    for name, (path, read) in readers.items():
        read(path)
        refused = [fuzz.attempt(path, read, seed) for seed in range(16)]
        assert any(refused), name


def test_what_fuzzing_found_is_refused(readers):
    for name, seeds in FOUND.items():
        for seed in seeds:
            assert fuzz.attempt(*readers[name], seed), (name, seed)
