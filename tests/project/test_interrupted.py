"""A build or conversion that is killed, or runs out of disk, leaves the earlier output intact."""

import signal
import subprocess
import sys

import pytest
import yaml
from support import events as sim

import pyhf_response

pytest.importorskip("resource")

# Past this file size the system refuses a write, as a full disk does, or kills the process.
LIMITED = """
import resource, signal, sys
from pyhf_response.cli import main
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv.pop(1)))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))
main()
"""


def contents(path):
    return {file.name: file.read_bytes() for file in (path.iterdir() if path.is_dir() else [path])}


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize(
    ("command", "output"), [("build build.yml -o", "out"), ("convert release", "out.npz")]
)
def test_the_earlier_output_survives(command, output, killed, tmp_path):
    sim.write_csv(tmp_path / "events.csv", sim.simulate(300))
    config = sim.config({"events": "events.csv", "selection": "passed"}, data={"counts": [3] * 4})
    for name, statistics in (("out", "raw"), ("release", "mean")):
        (tmp_path / "build.yml").write_text(yaml.dump(config | {"statistics": statistics}))
        pyhf_response.build(tmp_path / "build.yml", tmp_path / name)
    pyhf_response.convert(tmp_path / "out", tmp_path / "out.npz")
    before, names = contents(tmp_path / output), set(tmp_path.iterdir())

    limited = [sys.executable, "-B", "-c", LIMITED, "SIG_DFL" if killed else "SIG_IGN"]
    done = subprocess.run(
        [*limited, *command.split(), output, "--overwrite"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert contents(tmp_path / output) == before
    if killed:
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert done.returncode == 1
        assert done.stderr.endswith(f"Error: cannot write {output}: File too large.\n")
        assert set(tmp_path.iterdir()) == names
