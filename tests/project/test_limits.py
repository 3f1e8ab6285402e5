"""Input past a limit is refused at once, in a process that has little memory and time."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from support import specs

# A process pays a second to start, so one of them tries every file.
READ_ALL = """
import json, resource, sys
import pyhf_response as pr
readers = {"toys": pr.load_toys, "binning": pr.load_binning, "build": pr.build,
           "release": pr.Release.load, "workspace": lambda path: pr.Workspace.load(path).model()}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
messages = {}
for name in sys.argv[1:]:
    try:
        readers[name.split("_")[0]](name)
    except pr.ResponseError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""


def array_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def archive_that_claims(size):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("matrices.npy", array_header((size // 8 // 10**6, 1000, 1000)))
        archive.infolist()[0].file_size = 2 * size
    return stream.getvalue()


def independent_sets(count, n_toys):
    matrices = np.ones((n_toys, 1, 1))
    samples = [
        specs.sample(name, [1], specs.normfactor("mu"), specs.response(matrices, name=name))
        for name in "abcdef"[:count]
    ]
    return json.dumps(specs.workspace({"sr": ([3], *samples)}))


def oversized():
    edges = list(range(1001))
    aliases = ["a0: &a0 [0, 1]"]
    aliases += [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 12)]
    process = {"truth": {"x": edges, "y": edges}, "events": "toys_header.npy"}
    build = {"reco": {"r": edges}, "processes": {"s": process}, "toys": {"count": 1000}}
    return {
        "toys_header.npy": (array_header((10**5, 10**3, 10**3)), "cannot hold"),
        "toys_bomb.npz": (archive_that_claims(10**11), "the limit is 16 GiB"),
        "binning_aliases.yml": ("\n".join(aliases), "2,000,000"),
        "binning_cycle.yml": ("x: &a [*a]", "names nothing above"),
        "binning_deep.yml": ("x: " + "[" * 100_000, "64"),
        "binning_long.yml": ("x: [" + "0, " * 6_000_000 + "1]", "16 MiB"),
        "binning_bins.yml": (json.dumps(dict.fromkeys("xyzw", edges)), "10,000,000"),
        "build_entries.yml": (json.dumps(build), "the limit is 16 GiB"),
        "workspace_deep.json": ("[" * 100_000, "64"),
        "workspace_nested.json": ("[" * 100 + "]" * 100, "64"),
        "workspace_toys.json": (independent_sets(4, 1000), "1,000,000"),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_oversized_input_is_refused_before_it_is_allocated(tmp_path):
    files = oversized()
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    done = subprocess.run(
        [sys.executable, "-c", READ_ALL, *files], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    messages = json.loads(done.stdout)
    for name, (_, words) in files.items():
        assert words in messages[name], name
