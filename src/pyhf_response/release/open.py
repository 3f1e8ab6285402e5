"""Whatever a modifier's `file` names, as a toy set."""

from pathlib import Path

from pyhf_response.base.errors import ResponseError
from pyhf_response.base.files import PathLike, reading, sha256
from pyhf_response.matrix.toys import ToySet
from pyhf_response.release.arrays import read_array_file


def digest_of(path: Path) -> str:
    """The SHA-256 digest that a modifier's `sha256` is compared with."""
    with reading(path):
        path.stat()
    if not path.is_file():
        raise ResponseError(f"{path} is not a file. Name a .npz or .npy file.")
    return sha256(path)


def load_toys(path: PathLike) -> ToySet:
    """The toy set in a release, a ReMU .npz or a .npy file."""
    return read_array_file(Path(path))
