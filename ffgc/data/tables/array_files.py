"""Arrays in NumPy's and MATLAB's files: .npy, .npz and .mat.

Nothing is unpickled, and no array is made before its declared size has been checked. Only the arrays that a
model asks for are read, so a file may hold anything else beside them.
"""

import contextlib
import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ffgc import limits
from ffgc.data.tables.arrays import contents
from ffgc.data.tables.grid import check_size, listed, quote
from ffgc.errors import FFGError, nearest

SUFFIXES = (".npy", ".npz", ".mat")
Stored = NDArray[Any]
_Loaders = dict[str, Callable[[], Stored]]

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF"
# A zip whose first member is a .npy file, or one with no members.
_NPZ = re.compile(rb"PK\x03\x04.{26}[^\x00-\x1f]{0,255}\.npy|PK\x05\x06", re.DOTALL)
_MAT = re.compile(rb"MATLAB \d\.\d MAT-file")
_PICKLE = re.compile(rb"\x80[\x02-\x05]")
_OCTAVE = re.compile(rb"# Created by Octave|Octave-1-[LB]")
_SAVE_AGAIN = "save the numbers again, with numpy.savez or with save -v7 in MATLAB"
_MOST_DIMENSIONS = 3
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MATLAB_OTHERS = {"char": "text", "cell": "a cell array", "struct": "a struct"}
# The data types of the MAT-file format: a whole array, a compressed one, and those of an array's parts.
_MI_MATRIX, _MI_COMPRESSED, _MI_PARTS = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_MAT_HEADER = 128


def array_format(raw: bytes, file: str) -> str | None:
    """Which of `SUFFIXES` the contents are in. Other programs' forms of arrays are refused by name."""
    if raw.startswith(_NPY):
        return ".npy"
    if _NPZ.match(raw):
        return ".npz"
    # Version 4 has no signature. It starts with a small 32-bit number.
    if _MAT.match(raw) or (file.lower().endswith(".mat") and raw[:4].count(0) > 1 and b"\0\0" in raw[4:20]):
        return ".mat"
    if _PICKLE.match(raw):
        message = f"{file} is a pickle, which ffgc does not read, since loading one can run any code"
        raise FFGError(message, hint="save the numbers with numpy.save or numpy.savez")
    if raw.startswith(_HDF5) or _OCTAVE.match(raw):
        kind = "an HDF5 file that MATLAB did not write" if raw.startswith(_HDF5) else "in Octave's own format"
        raise FFGError(f"{file} is {kind}, which ffgc does not read", hint=_SAVE_AGAIN)
    return None


class ArrayFile:
    """The arrays of one file, by name. The one array of a .npy file has the name ""."""

    def __init__(self, raw: bytes, file: str, form: str) -> None:
        self.file, self._form = file, form
        self.is_named, self.is_matlab = form != ".npy", form == ".mat"
        with self._reading():
            self._loaders = {".npy": _npy, ".npz": _npz, ".mat": _mat}[form](raw, file)
        self._arrays: dict[str, Stored] = {}

    def has(self, name: str) -> bool:
        """Case counts, since R and r are often two arrays."""
        return name in self._loaders

    def title(self, name: str) -> str:
        return _title(self.file, name)

    def array(self, name: str) -> Stored:
        """Real numbers, in the type and the shape that they were stored in."""
        if not self.has(name):
            raise self.absent(name)
        if name not in self._arrays:
            with self._reading():
                array = self._loaders[name]()
            _check(array.shape, array.dtype, self.title(name))
            self._arrays[name] = array
        return self._arrays[name]

    def absent(self, name: str) -> FFGError:
        if not (names := list(self._loaders)):
            return FFGError(f"{self.file} holds no arrays", hint=_SAVE_AGAIN)
        hint = '`column "NAME"` in the data statement chooses an array'
        if guess := nearest(name, names):
            hint = f"did you mean {quote(guess)}? {hint}"
        return FFGError(f"{self.file} has no array {quote(name)}; its arrays are {listed(names)}", hint=hint)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except FFGError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy, SciPy and h5py each have errors of their own.
            raise damaged(self.file, self._form) from error


def damaged(file: str, form: str) -> FFGError:
    return FFGError(f"{file} is damaged, cut short or not a {form} file", hint=_SAVE_AGAIN)


def _title(file: str, name: str) -> str:
    return f"the array {quote(name)} in {file}" if name else f"the array in {file}"


def _check(shape: tuple[int, ...], dtype: np.dtype[Any], title: str) -> None:
    if dtype.hasobject:
        message = f"{title} holds pickled Python objects, and ffgc unpickles nothing"
        raise FFGError(message, hint="save an array of numbers, with rows of one length and NaN for None")
    if dtype.kind not in "biuf":
        kind = "complex numbers" if dtype.names == ("real", "imag") else contents(dtype.kind)
        raise _not_numbers(title, kind)
    if len(shape) > _MOST_DIMENSIONS:
        message = f"{title} has {len(shape)} dimensions, and the limit is {_MOST_DIMENSIONS}"
        raise FFGError(message, hint="split it")
    if 0 in shape:
        raise _empty(title)
    check_size(title, math.prod(map(int, shape)))


def _empty(title: str) -> FFGError:
    return FFGError(f"{title} is empty", hint="give it at least one value")


def _not_numbers(title: str, kind: str) -> FFGError:
    hint = "save each matrix as an array of real numbers, under a name of its own"
    if kind == _MATLAB_OTHERS["struct"]:
        hint = "save its fields as arrays of their own, as with save('f.mat', '-struct', 'NAME')"
    return FFGError(f"{title} holds {kind}, not real numbers", hint=hint)


def _too_large(file: str) -> FFGError:
    return FFGError(f"{file} unpacks to more than the limit of {limits.DATA_BYTES:,} bytes")


# NumPy.


def _npy(raw: bytes, file: str) -> _Loaders:
    return {"": partial(_read_npy, raw, _title(file, ""))}


def _read_npy(raw: bytes, title: str) -> Stored:
    npy: Any = np.lib.format  # Only some releases of NumPy give it types.
    stream = io.BytesIO(raw)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    _check(shape, dtype, title)
    extra = len(raw) - stream.tell() - math.prod(shape) * dtype.itemsize
    if extra > 0 and raw.startswith(_NPY, len(raw) - extra):
        raise FFGError(f"{title} is followed by another", hint="save several arrays with numpy.savez")
    if extra:
        raise ValueError("the values do not fill the shape")
    return np.asarray(np.load(io.BytesIO(raw), allow_pickle=False))


def _npz(raw: bytes, file: str) -> _Loaders:
    archive = zipfile.ZipFile(io.BytesIO(raw))

    def read(member: zipfile.ZipInfo, name: str) -> Stored:
        if member.file_size > limits.DATA_BYTES:
            raise _too_large(file)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("NumPy uses no other compression")
        return _read_npy(archive.open(member).read(member.file_size), _title(file, name))

    members = {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}
    return {name: partial(read, member, name) for name, member in members.items()}


# MATLAB.


def _mat(raw: bytes, file: str) -> _Loaders:
    import scipy.io

    version, _ = scipy.io.matlab.matfile_version(io.BytesIO(raw))
    if version == 2:
        return _mat_hdf5(raw, file)

    def read(single: bytes, name: str, shape: tuple[int, ...], kind: str) -> Stored:
        title = _title(file, name)
        _check_class(kind, title)
        _check(shape, np.dtype(float), title)
        if version:
            _check_parts(single := _inflated(single, file))
        return _dense(scipy.io.loadmat(io.BytesIO(single), variable_names=[name])[name])

    return {
        name: partial(read, single, name, shape, kind)
        for single in (_variables(raw) if version else [raw])
        for name, shape, kind in _contents(single, version)
        if not name.startswith("__")
    }


def _contents(single: bytes, version: int) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable."""
    import scipy.io

    try:
        return list(scipy.io.whosmat(io.BytesIO(single)))
    except TypeError:  # SciPy cannot list an object, such as a table or a string. The other variables count.
        if not version:
            raise
        return []


def _check_class(kind: str, title: str) -> None:
    if kind not in _MATLAB_NUMBERS:
        raise _not_numbers(title, _MATLAB_OTHERS.get(kind, "a MATLAB object"))


def _dense(array: Any) -> Stored:
    if isinstance(array, np.ndarray):
        return array
    if hasattr(array, "indptr"):  # `toarray` trusts the indices, and a wrong one crashes it.
        array.check_format(full_check=True)
        if (array.indptr[1:] < array.indptr[:-1]).any():  # That check passes a matrix with no entries.
            raise ValueError("the columns do not follow each other")
    return np.asarray(array.toarray())


def _tag(raw: bytes, start: int) -> tuple[int, int]:
    """The data type and the size of an element of a version 5 file."""
    kind, size = struct.unpack_from("<II" if raw[126:_MAT_HEADER] == b"IM" else ">II", raw, start)
    return kind, size


def _variables(raw: bytes) -> Iterator[bytes]:
    """Each variable of a version 5 file, as a file of its own."""
    start = _MAT_HEADER
    while start < len(raw):
        kind, size = _tag(raw, start)
        if kind not in (_MI_MATRIX, _MI_COMPRESSED) or (end := start + 8 + size) > len(raw):
            raise ValueError("no whole variable starts here")
        yield raw[:_MAT_HEADER] + raw[start:end]
        start = end


def _inflated(single: bytes, file: str) -> bytes:
    """SciPy would inflate a variable however large it grew."""
    if _tag(single, _MAT_HEADER)[0] != _MI_COMPRESSED:
        return single
    inflater = zlib.decompressobj()
    variable = inflater.decompress(single[_MAT_HEADER + 8 :], limits.DATA_BYTES + 1)
    if len(variable) > limits.DATA_BYTES:
        raise _too_large(file)
    return single[:_MAT_HEADER] + variable


def _check_parts(single: bytes) -> None:
    """SciPy trusts the type and the size of each part of an array, and a wrong type crashes it."""
    start = _MAT_HEADER + 8
    while start < len(single):
        kind, size = _tag(single, start)
        if kind >> 16:  # A small part holds its type, size and values in 8 bytes.
            kind, size = kind & 0xFFFF, 0
        if kind not in _MI_PARTS or start + 8 + size > len(single):
            raise ValueError("no whole part starts here")
        start += 8 + size + -size % 8


def _mat_hdf5(raw: bytes, file: str) -> _Loaders:
    """Version 7.3 is HDF5, with the order of the dimensions reversed."""
    import h5py  # type: ignore[import-untyped]

    def values(group: Any, name: str, title: str) -> Stored:
        dataset = own(group, name, title)
        if dataset.is_virtual or dataset.external:
            raise elsewhere(title)
        _check(dataset.shape, dataset.dtype, title)
        check_size(title, math.prod(dataset.chunks or ()))
        return np.asarray(dataset[()])

    def own(group: Any, name: str, title: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise elsewhere(title)
        return group[name]

    def elsewhere(title: str) -> FFGError:
        return FFGError(f"{title} is only a link to values that are stored elsewhere", hint=_SAVE_AGAIN)

    def read(name: str) -> Stored:
        import scipy.sparse

        title = _title(file, name)
        with h5py.File(io.BytesIO(raw), "r") as root:
            variable = own(root, name, title)
            kind = variable.attrs.get("MATLAB_class", "double")
            _check_class(kind.decode() if isinstance(kind, bytes) else kind, title)
            if variable.attrs.get("MATLAB_empty"):
                raise _empty(title)
            if "MATLAB_sparse" not in variable.attrs:
                return values(root, name, title).T
            starts = values(variable, "jc", title).astype(np.int64)
            _check(shape := (int(variable.attrs["MATLAB_sparse"]), len(starts) - 1), np.dtype(float), title)
            if "data" not in variable:
                return np.zeros(shape)
            parts = values(variable, "data", title), values(variable, "ir", title).astype(np.int64), starts
            return _dense(scipy.sparse.csc_array(parts, shape=shape))

    with h5py.File(io.BytesIO(raw), "r") as root:
        return {name: partial(read, name) for name in root if not name.startswith("#")}
