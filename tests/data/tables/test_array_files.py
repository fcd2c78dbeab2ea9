"""Matrices and series from .npz, .npy and .mat files, and from tables with no header."""

import io
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
import scipy.sparse
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import ffgc
from ffgc import limits
from ffgc.data.tables.array_files import ArrayFile, array_format
from tests.decoders import Decoder, batch
from tests.running import exact, lines

M = np.array([[1.0, 2.5], [3.0, -4.0], [0.0, 6.0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(file, clauses="", data=None):
    return ffgc.parse(f'data H[n] from "{file}" {clauses}\nx ~ N(0, 1)', data)


def read(file, clauses=""):
    return load(file, clauses).data["H"]


def warnings_of(model):
    return model._loaded.ir.warnings


def refusal(file, clauses=""):
    with pytest.raises(ffgc.FFGError) as caught:
        read(file, clauses)
    assert caught.value.span is not None
    return str(caught.value)


def save_hdf5(file, fill):
    """As MATLAB writes version 7.3."""
    with h5py.File(file, "w", userblock_size=512) as root:
        fill(root)
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("form", ["npz", "npy", "mat", "txt", "csv"])
@pytest.mark.parametrize(("cells", "states"), [(4, 2), (4, 1), (1, 2), (1, 1), (2, 2)])
def test_one_model_works_from_every_kind_of_file(form, cells, states):
    decoder = Decoder(cells, states).write(form)
    assert_allclose(batch(), decoder.means())
    model = ffgc.load("model.ffg")
    assert {name: model.data[name].shape for name in decoder.matrices} == {
        name: matrix.shape for name, matrix in decoder.matrices.items()
    }
    assert warnings_of(model) == []


@pytest.mark.parametrize("oned_as", ["row", "column"])
@pytest.mark.parametrize(
    "text",
    [
        "w ~ N(zeros(n), eye(n)); 3 ~ N(h @ w, 1)",
        "w ~ N(zeros(n), eye(n)); const g = 2 * h; 3 ~ N(g @ w, 1)",
        "w ~ N(h, diag(h)); 3 ~ N(w @ h, 1)",
        "w ~ N(0, 1); for k in range(n) {; h[k] ~ N(w, h[k]); }",
        "w ~ N(0, 1); h ~ N(h * w, eye(n))",
        "w ~ N(eye(n) @ h, eye(n))",
        "w ~ N(0, h @ eye(3) @ h)",
    ],
)
def test_a_row_or_column_of_matlab_is_a_vector_where_the_model_needs_one(text, oned_as):
    scipy.io.savemat("f.mat", {"h": np.array([1.0, 2, 4])}, oned_as=oned_as)
    found, expected = exact(f'data h[n] from "f.mat"; {text}'), exact(f"data h[n]; {text}", {"h": [1, 2, 4]})
    assert found.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ("shape", "text"),
    [
        ((3, 1), "w ~ N([0], eye(1)); for k in range(n) {; 1 ~ N(h[k] @ w, 1); }"),
        ((3, 1), "w ~ N(h[2][0], 1)"),
        ((3, 1), "w ~ N(zeros(3), h @ transpose(h) + eye(3))"),
        ((1, 3), "w ~ N([0], eye(1)); [1, 2, 3] ~ N(w @ h, eye(3))"),
        ((1, 1), "w ~ N(0, 2 * h)"),
    ],
)
def test_it_stays_a_matrix_where_the_model_needs_that(shape, text):
    h = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    scipy.io.savemat("f.mat", {"h": h})
    found, expected = exact(f'data h[n] from "f.mat"; {text}'), exact(f"data h[n]; {text}", {"h": h})
    assert found.to_dict() == expected.to_dict()


def test_a_written_length_of_one_keeps_a_row():
    scipy.io.savemat("f.mat", {"h": [[1.0, 2]]})
    model = ffgc.parse(lines('const n = 1; data h[n] from "f.mat"; w ~ N([0, 0], eye(2)); [1] ~ N(h @ w, 1)'))
    assert model.data["h"].shape == (1, 2)


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(M),
        M.astype(">f8"),
        M.astype("f4"),
        M.astype("i2"),
        M > 1,
        np.arange(12.0).reshape(2, 3, 2),
    ],
)
def test_types_orders_and_dimensions(array):
    np.save("f.npy", array)
    np.savez_compressed("f.npz", H=array, other=np.array([None]))
    scipy.io.savemat("f.mat", {"notes": "text", "H": array, "s": {"a": 1}})
    scipy.io.savemat("packed.mat", {"H": array}, do_compression=True)
    save_hdf5("large.mat", lambda root: root.create_dataset("H", data=array.T, compression="gzip"))
    for file in ("f.npy", "f.npz", "f.mat", "packed.mat", "large.mat"):
        assert_array_equal(read(file), array)


def test_a_single_number_is_one_row():
    np.savez("f.npz", H=2.5)
    scipy.io.savemat("f.mat", {"H": 2.5})
    assert read("f.npz").tolist() == read("f.mat").tolist() == [2.5]


def test_sparse_matrices_and_old_versions():
    sparse = scipy.sparse.csc_matrix(M)

    def fill(root):
        group = root.create_group("H")
        group.attrs.update({"MATLAB_class": np.bytes_("double"), "MATLAB_sparse": 3})
        group.update(
            {"data": sparse.data, "ir": sparse.indices.astype("u8"), "jc": sparse.indptr.astype("u8")}
        )

    save_hdf5("7.mat", fill)
    scipy.io.savemat("5.mat", {"H": sparse})
    scipy.io.savemat("4.mat", {"H": sparse, "G": M}, format="4")
    for file, clauses in (("7.mat", ""), ("5.mat", ""), ("4.mat", ""), ("4.mat", 'column "G"')):
        assert_array_equal(read(file, clauses), M)


def test_the_contents_decide_the_format():
    with open("f.csv", "wb") as file:
        np.savez(file, H=M)
    np.savetxt("ascii.mat", M)
    assert_array_equal([read("f.csv"), read("ascii.mat")], [M, M])


def test_missing_values():
    np.savez("f.npz", H=np.array([1, nan, -999.99, np.inf], "f4"), counts=np.array([3, 255], "u1"))
    assert_array_equal(read("f.npz", 'missing -999.99, "inf"'), [1, nan, nan, nan])
    assert_array_equal(read("f.npz", 'column "counts" missing 255, -1'), [3, nan])
    assert 'the array "H" in f.npz is infinite at [3]' in refusal("f.npz")


def test_a_missing_gain_names_its_row():
    np.save("f.npy", [[1, 2], [nan, 3]])
    with pytest.raises(ffgc.FFGError, match=r"row 2 of f\.npy"):
        ffgc.parse(lines('data H[n] from "f.npy"; w ~ N([0, 0], eye(2)); [1, 2] ~ N(H @ w, eye(2))'))


def test_names_keep_their_case_and_the_nearest_is_suggested():
    np.savez("f.npz", h=M, R=M, r=2 * M)
    message = refusal("f.npz")
    assert (
        'f.npz has no array "H"; its arrays are "h", "R", "r"' in message and 'did you mean "h"?' in message
    )
    assert_array_equal(read("f.npz", 'column "r"'), 2 * M)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_other_arrays_order_choose_and_join_the_rows(suffix):
    arrays = {"a": [1, 2, 3, 4], "b": [5, 6, 7, 8], "t": [4, 1, 2, 9], "trial": [1, 1, 1, 2]}
    np.savez("f.npz", **arrays)
    scipy.io.savemat("f.mat", arrays)
    found = read(f"f.{suffix}", 'columns "a", "b" by "t" where "trial" = 1')
    assert_array_equal(found, [[2, 6], [3, 7], [nan, nan], [1, 5]])


@pytest.mark.parametrize(
    ("file", "clauses", "expected"),
    [
        ("f.npy", 'column "H"', "`column` needs a table with a header, but f.npy holds one array"),
        ("f.npy", 'by "t"', "`by` needs a table"),
        ("f.npy", 'where "t" = 1', "`where` needs a table"),
        ("f.npy", 'columns "a", "b"', "`columns` needs a table"),
        ("f.npz", 'row "a"', "`row` needs a table"),
        ("f.npz", 'dates "day first"', "`dates` needs a table"),
        ("f.npz", 'columns "H" to "short"', "`columns … to` needs a table"),
        ("f.npz", 'by "t"', 'has no array "t"'),
        ("f.npz", 'where "t" = 1', 'has no array "t"'),
        ("f.npz", 'by "short"', "differ in length"),
        ("f.npz", "names J", "is a matrix"),
        ("f.txt", 'column "a"', "has no header"),
        ("f.txt", 'by "a"', "has no header"),
        ("f.txt", "names J", "is a matrix"),
    ],
)
def test_clauses_that_make_no_sense(file, clauses, expected):
    np.save("f.npy", M)
    np.savez("f.npz", H=M, short=[1, 2])
    np.savetxt("f.txt", M)
    assert expected in refusal(file, clauses)


@pytest.mark.parametrize(
    ("value", "in_numpy", "in_matlab"),
    [
        (M * 1j, "complex numbers", "complex numbers"),
        ("words", "holds text", "holds text"),
        ({"a": 1}, "pickled", "a struct"),
        (np.array([[1], [1, 2]], object), "pickled", "a cell array"),
        (np.zeros((0, 2)), "is empty", "is empty"),
        (np.ones((2, 2, 2, 2)), "4 dimensions", "4 dimensions"),
        (np.zeros(2, "f8,f8"), "records", "a struct"),
    ],
)
def test_what_is_no_array_of_real_numbers(value, in_numpy, in_matlab):
    np.save("f.npy", value)
    np.savez("f.npz", H=value)
    scipy.io.savemat("f.mat", {"H": value})
    assert in_numpy in refusal("f.npy") and in_numpy in refusal("f.npz") and in_matlab in refusal("f.mat")


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("f.npy", np.array([Marker()]))
    np.savez("f.npz", H=np.array([Marker()]))
    Path("pickle.npy").write_bytes(pickle.dumps(Marker()))
    assert all("pickle" in refusal(file) for file in ("f.npy", "f.npz", "pickle.npy"))
    assert not Path("unpickled").exists()


def test_other_kinds_of_content():
    with open("two.npy", "wb") as file:
        np.save(file, M)
        np.save(file, M)
    np.savez("none.npz")
    with h5py.File("f.h5", "w") as root:
        root["H"] = M
    save_hdf5("link.mat", lambda root: root.update(H=h5py.ExternalLink("f.h5", "H")))
    Path("octave.mat").write_text("# Created by Octave 9.2.0\n# name: G\n 1 2\n\n# name: H\n 3 4\n")
    Path("page.npz").write_text("<html>\nNot found\n</html>\n")
    Path("empty.mat").touch()
    expected = {
        "two.npy": "followed by another",
        "none.npz": "holds no arrays",
        "f.h5": "an HDF5 file",
        "link.mat": "only a link",
        "octave.mat": "Octave's own format",
        "page.npz": "not a .npz file",
        "empty.mat": "not a .mat file",
        "absent.npz": "does not exist",
    }
    assert {file: words for file, words in expected.items() if words not in refusal(file)} == {}


def sound_files():
    np.save("f.npy", M)
    np.savez("f.npz", H=M)
    np.savez_compressed("packed.npz", H=M)
    scipy.io.savemat("f.mat", {"H": M})
    scipy.io.savemat("sparse.mat", {"H": scipy.sparse.csc_matrix(M)})
    scipy.io.savemat("packed.mat", {"H": M}, do_compression=True)
    scipy.io.savemat("old.mat", {"H": M}, format="4")
    return {path.name: path.read_bytes() for path in sorted(Path().iterdir())}


def test_a_file_that_is_cut_short():
    for file, raw in sound_files().items():
        for size in (len(raw) - 1, len(raw) - 9, len(raw) // 2, 9):
            Path(file).write_bytes(raw[:size])
            assert "damaged, cut short" in refusal(file), (file, size)


def test_a_changed_byte_gives_an_array_or_an_error():
    for file, raw in sound_files().items():
        refused = 0
        for place in range(len(raw)):
            changed = raw[:place] + bytes([raw[place] ^ 0x5A]) + raw[place + 1 :]
            try:
                arrays = ArrayFile(changed, file, array_format(raw, file))
                found = arrays.array("H" * arrays.is_named)
            except ffgc.FFGError:
                refused += 1
            else:  # Only a file with a checksum can tell a changed value.
                assert np.array_equal(found, M) or not (file.endswith(".npz") or file == "packed.mat")
        assert refused > 10, file


def test_a_sparse_matrix_whose_columns_overlap():
    scipy.io.savemat(sound := io.BytesIO(), {"H": scipy.sparse.csc_matrix(M)})
    starts = [struct.pack("=3i", *numbers) for numbers in ((0, 2, 5), (0, 10**9, 0))]
    Path("f.mat").write_bytes(sound.getvalue().replace(*starts))
    assert "damaged" in refusal("f.mat")


def test_a_huge_shape_is_refused_before_it_is_made():
    with open("f.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    scipy.io.savemat("sparse.mat", {"H": scipy.sparse.csc_matrix((10**7, 10**3))})
    save_hdf5("f.mat", lambda root: root.create_dataset("H", (10**6, 10**6), "f8", chunks=(8, 8)))
    assert all("the limit of 20,000,000 cells" in refusal(file) for file in ("f.npy", "sparse.mat", "f.mat"))


def test_a_file_that_inflates_past_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 5000)
    np.savez_compressed("f.npz", H=np.zeros(1000))
    scipy.io.savemat(plain := io.BytesIO(), {"H": M})
    packed = zlib.compress(plain.getvalue()[128:] + bytes(10_000))
    Path("f.mat").write_bytes(plain.getvalue()[:128] + struct.pack("=II", 15, len(packed)) + packed)
    assert all("unpacks to more than the limit" in refusal(file) for file in ("f.npz", "f.mat"))
    with zipfile.ZipFile("bzip.npz", "w", zipfile.ZIP_BZIP2) as archive, archive.open("H.npy", "w") as file:
        np.save(file, M)
    assert "damaged" in refusal("bzip.npz")


@pytest.mark.parametrize(
    "text",
    [
        "1,2.5\n3,-4\n0,6\n",
        "1, 2.5,\r\n3, -4,\r\n0, 6,\r\n",
        "\n1\t2.5\n3\t-4\n0\t6\n\n",
        "   1.0e+00   2.5e+00\n   3.0e+00  -4.0e+00\n   0.0e+00   6.0e+00",
        "1;2,5\n3;-4\n0;6\n",
        "1 2,5\n3 -4\n0 6\n",
        'sep=|\n"1"|"2.5"\n3|-4\n0|6\n',
        "# tuning of three cells\n# vx vy\n1 2.5\n3 -4\n0 6\n# fitted on Monday\n",
        "# H\n1 2.5\n3 -4\n0 6\n",
        "# H\n1.0,2.5\n3.0,-4.0\n0.0,6.0\n",
        "# vx,vy\n1,2.5\n3,-4\n0,6\n",
    ],
)
def test_a_table_with_no_header(text):
    Path("f.txt").write_bytes(text.encode())
    model = load("f.txt")
    assert_array_equal(model.data["H"], M)
    assert warnings_of(model) == []


def test_a_sheet_with_no_header():
    book = openpyxl.Workbook()
    for row in [[], *M.tolist()]:
        book.active.append([None, *row])
    book.save("f.xlsx")
    assert_array_equal(read("f.xlsx"), M)


def test_gaps_in_a_table_with_no_header():
    Path("f.csv").write_text("MM,2\nnan,\n3,-200\n")
    assert_array_equal(read("f.csv", 'missing "MM", -200'), [[nan, 2], [nan, nan], [3, nan]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3\n", "row 2, column 2: the first row has 2 cells, but this one has 1"),
        ("1 2\n3 4 5\n", "row 2, column 3: the first row has 2 cells, but this one has 3"),
        ("1,2\n3,x\n5,6\n", 'row 2, column 2: "x" is not a number'),
        ("1,2\n3,inf\n", "is infinite"),
        ("vx,vy\n1,2\n", 'has no column "H"'),
        ("1,2x\n3,4\n", 'has no column "H"'),
        ("# year,HH\n1990,2\n", 'did you mean "HH"?'),
    ],
)
def test_a_bad_table_with_no_header(text, expected):
    Path("f.csv").write_text(text)
    assert expected in refusal("f.csv")


@pytest.mark.parametrize(
    ("text", "clauses", "values", "warning"),
    [
        ("0,1\n2.5,3.5\n", "", [[0, 1], [2.5, 3.5]], "the first row is read as data"),
        ("0\n2.5\n3.5\n", "", [0, 2.5, 3.5], "the first row is read as data"),
        ("1990,1991\n2,5\n", "", [[1990, 1991], [2, 5]], "the first row is read as data"),
        ("0.0,1\n2.5,3.5\n", "", [[0, 1], [2.5, 3.5]], None),
        ("0\n2\n3\n", "", [0, 2, 3], None),
        ("1990,1991\n2,5\n", 'column "1990"', [2], None),
        ("4,1,7\n2,5,8\n", 'column "1"', [5], "is taken for the header"),
        ("# t H\n1 2\n3 4\n", "", [2, 4], None),
    ],
)
def test_a_header_and_a_first_row_are_not_confused_silently(text, clauses, values, warning):
    Path("f.csv").write_text(text)
    model = load("f.csv", clauses)
    assert model.data["H"].tolist() == values
    assert [warning in found for found in warnings_of(model)] == [True] * bool(warning)


@pytest.mark.parametrize("first", ["vx,vy", "Tuning,", "inf,2"])
def test_a_matrix_below_a_row_of_words(first):
    Path("f.csv").write_text(f"{first}\n1,2\n3,4\n")
    word = first.partition(",")[0]
    with pytest.raises(ffgc.FFGError, match=f'starts with a row that holds "{word}"'):
        ffgc.parse('data Q[n] from "f.csv"\nx ~ N([0, 0], Q)')


def test_a_remark_that_starts_with_the_name_of_a_matrix():
    np.savetxt("f.txt", np.eye(2), header="Q matrix")
    assert_array_equal(ffgc.parse('data Q[n] from "f.txt"\nx ~ N([0, 0], Q)').data["Q"], np.eye(2))


@pytest.mark.parametrize("form", ["npz", "npy", "mat", "csv"])
def test_other_data_replace_the_recording_and_leave_the_matrices(form):
    decoder = Decoder().write(form)
    z = decoder.z[::-1] + 1
    Path("other.csv").write_text(decoder.table(["A", *decoder.names, "R", "base"], z))
    np.save("other.npy", z)
    np.savez("other.npz", z=z)
    np.savez("cells.npz", **dict(zip(decoder.names, z.T, strict=True)))
    scipy.io.savemat("other.mat", {"z": z})
    np.savetxt("other.txt", z)
    files = ["other.csv", "other.npy", "other.npz", "cells.npz", "other.mat"]
    for data in [*files, pandas.read_csv("other.csv"), {"z": z}, {"z": "other.txt"}]:
        assert_allclose(batch(data), decoder.means(z))


def test_a_matrix_in_a_table_with_a_header_is_left_too():
    Path("H.csv").write_text("a,b\n1,2\n")
    Path("other.csv").write_text("y\n3\n4\n")
    text = 'data y[T] from "y.csv"; data H[n] from "H.csv" columns "a", "b"; w ~ N([0, 0], eye(2))'
    model = ffgc.parse(lines(text + "; for t in range(T) {; y[t] - H[0][0] ~ N(H @ w, 1); }"), "other.csv")
    assert model.data["y"].tolist() == [3, 4] and model.data["H"].tolist() == [[1, 2]]


def test_a_matrix_as_long_as_the_recording_is_no_part_of_it():
    np.savez("f.npz", H=M, R=np.eye(3))
    Path("other.csv").write_text("y,H,R\n1,7,7\n2,7,7\n3,7,7\n")
    text = 'data y[n]; data H[n] from "f.npz"; data R[n] from "f.npz"; w ~ N([0, 0], eye(2)); y ~ N(H @ w, R)'
    model = ffgc.parse(lines(text), "other.csv")
    assert_array_equal(model.data["H"], M)
    assert warnings_of(model) == []


def test_a_matrix_that_was_saved_with_the_recording_stays_with_a_warning():
    decoder = Decoder().write(recording='from "tuning.npz"')
    np.savez("tuning.npz", z=decoder.z, **decoder.matrices)
    np.save("other.npy", decoder.z + 1)
    with pytest.warns(ffgc.FFGWarning, match="so that is still read from tuning.npz"):
        assert_allclose(batch("other.npy"), decoder.means(decoder.z + 1))
    with pytest.raises(ffgc.FFGError, match="is a file of arrays, not a model"):
        ffgc.load("tuning.npz")


def test_one_matrix_is_overridden_by_name():
    decoder = Decoder().write()
    H = 2 * decoder.matrices["H"]
    np.save("H.npy", H)
    np.savetxt("H.txt", H)
    np.savez("both.npz", H=H, z=decoder.z)
    for data in ({"H": H}, {"H": "H.npy"}, {"H": Path("H.txt")}, {"H": "both.npz"}, "both.npz"):
        assert_allclose(batch(data), decoder.means(H=H))


def test_other_data_must_fit_the_recording():
    decoder = Decoder().write()
    np.save("narrow.npy", decoder.z[:, 1:])
    np.savez("other.npz", counts=decoder.z)
    with pytest.raises(ffgc.FFGError, match=r"'z' needs 4 columns, but has shape \(6, 3\)"):
        batch("narrow.npy")
    with pytest.raises(ffgc.FFGError, match='has no array "z"; its arrays are "counts"'):
        batch("other.npz")


@pytest.mark.parametrize("file", ["z.npy", "z.txt", "z.mat"])
def test_the_recording_comes_from_an_array(file):
    decoder = Decoder().write(recording=f'from "{file}"')
    decoder.z[2, 1] = nan
    np.save("z.npy", decoder.z)
    np.savetxt("z.txt", decoder.z)
    scipy.io.savemat("z.mat", {"z": decoder.z})
    assert_allclose(batch(), decoder.means())


def test_two_series_are_never_read_from_one_nameless_array():
    for name in ("y", "u", "other"):
        np.save(name, [1.0, 2])
    body = "; b ~ N(0, 1); for t in range(T) {; y[t] ~ N(b * u[t], 1); }"
    with pytest.raises(ffgc.FFGError, match="both 'y' and 'u' would be read from it"):
        ffgc.parse(lines("data y[T]; data u[T]" + body), "other.npy")
    model = ffgc.parse(lines('data y[T] from "y.npy"; data u[T] from "u.npy"' + body), "other.npy")
    assert ["still read from u.npy" in warning for warning in warnings_of(model)] == [True]


def test_a_param_is_fitted_beside_matrices():
    decoder = Decoder(rows=30).write("mat")
    Path("model.ffg").write_text(
        "param s\n" + Path("model.ffg").read_text().replace("base, R", "base, s * R")
    )
    given = ffgc.fit("model.ffg", {"z": decoder.z, **decoder.matrices})
    assert ffgc.fit("model.ffg").parameters["s"].value == pytest.approx(given.parameters["s"].value)
