"""Named arrays for NumPy (.npz, or one in .npy) or MATLAB (.mat)."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nfhil import limits
from nfhil.errors import InputError
from nfhil.files.atomic import replacing

SUFFIXES = (".npy", ".npz", ".mat")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def read_arrays(path: Path, remedy: str, *, skip: str | None = None) -> dict[str, np.ndarray]:
    """Nothing is unpickled. Names that end in `skip` are not read."""
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".mat":
                from scipy.io import loadmat

                return {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
            if path.suffix.lower() == ".npy":
                return {
                    "": np.array(np.load(path, mmap_mode="r"))
                }  # mapped, so its header cannot ask for memory
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            limits.require_within(size, 64 * limits.CODEBOOK_WEIGHTS, f"The unpacked size of {path}", remedy)
            file.seek(0)
            with np.load(file, allow_pickle=False) as saved:
                return {name: saved[name] for name in saved.files if not (skip and name.endswith(skip))}
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", remedy) from None
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's HDF5 form.", "Save it with the option -v7.") from None
    except Exception:  # a damaged archive breaks its parser in any of a dozen ways
        raise InputError(
            f"{path} is damaged, or holds no plain arrays in {path.suffix} form.", remedy
        ) from None
