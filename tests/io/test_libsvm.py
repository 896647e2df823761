import bz2
import gzip
import io
import itertools
import lzma
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from jaxprox.io import read_libsvm

CLEAN = "+1 1:0.5 3:-2\n-1\n2.5 2:1e-3 3:4\n"
X, Y = [[0.5, 0, -2], [0, 0, 0], [0, 0.001, 4]], [1, -1, 2.5]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        X, y = read_libsvm(path, **options)
        assert X.format == "csr" and X.has_canonical_format and X.indices.dtype == np.int32
        return X.toarray(), y.toarray() if scipy.sparse.issparse(y) else y

    return write_and_read


FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip-joined": gzip.compress(CLEAN[:9].encode()) + gzip.compress(CLEAN[9:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz-utf16": lzma.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code-page": ("# café\n" + CLEAN).encode("cp1252"),
    "long-comment": "# " + "数据" * 5000 + "\n" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break-space": CLEAN.replace(" ", "\xa0"),
    "blanks": "\n" + CLEAN.replace("\n", "  \n \n\n  "),
    "minus-sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "no-last-end": CLEAN.strip(),
    "joined": CLEAN.replace("-1\n", "\ufeff-1\n"),
    "comments": "# a, b 1:2\n" + CLEAN.replace("\n", " #x 9:9\n"),
    "qid": "+1 qid:7 1:0.5 3:-2\n-1 qid:7\n2.5 qid:8 2:1e-3 3:4",
    "unsorted": "+1 qid:7 3:-2 1:0.5\n-1\n2.5 3:4 2:1e-3\n",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_reads_like_the_clean_one(content, read):
    for actual, expected in zip(read(content), (X, Y), strict=True):
        assert_array_equal(actual, expected)


@pytest.mark.parametrize("form", ["utf-8-sig", "gzip", "bzip2"])
@pytest.mark.parametrize("name", ["data.gz", "data.xz", "data.txt"])
def test_the_content_tells_the_compression(form, name, tmp_path):
    (path := tmp_path / name).write_bytes(FORMS[form])
    with path.open("rb") as file:
        for source in (path, file):
            assert_array_equal(read_libsvm(source)[1], Y)


@pytest.mark.parametrize("zero_based", [False, True])
def test_train_and_test_line_up(zero_based, read):
    first, options = 1 - zero_based, {"zero_based": zero_based or None}
    train = read(f"1 {first}:1 {first + 1}:2 {first + 2}:3", **options)[0]
    assert_array_equal(train, [[1, 2, 3]])
    assert_array_equal(read(f"1 {first + 1}:2", **options)[0], [[0, 2]])
    assert_array_equal(read(f"1 {first + 1}:2", num_features=3, **options)[0], [[0, 2, 0]])


def test_a_row_that_starts_with_a_space_has_no_labels(read):
    features, labels = read("0,2 1:1\n 1:2 2:3\n1,1 2:4\n")
    assert_array_equal(features, [[1, 0], [2, 3], [0, 4]])
    assert_array_equal(labels, [[1, 0, 1], [0, 0, 0], [0, 1, 0]])
    assert_array_equal(read("1 1:1\n 1:2")[1], [[0, 1], [0, 0]])
    assert_array_equal(read("1 1:1", num_labels=3)[1], [[0, 1, 0]])


def test_a_header_gives_the_sizes_and_the_base(read):
    features, labels = read("3 4 3\n1 1:5\n \n 2:6\n\n")
    assert_array_equal(features, [[0, 5, 0, 0], [0] * 4, [0, 0, 6, 0]])
    assert_array_equal(labels, [[0, 1, 0], [0] * 3, [0] * 3])
    assert read("1 4 3\n \n1 1:5\n")[0].shape == (1, 4)


@pytest.mark.parametrize("seed", range(4))
def test_what_scikit_learn_writes_comes_back(seed, tmp_path):
    rng, path = np.random.default_rng(seed), str(tmp_path / "data")
    features = rng.integers(-9, 9, (50, 8)) / 8 * (rng.random((50, 8)) < 0.4)
    features[:, -1] = 1
    labels = (
        np.c_[rng.random((50, 3)) < 0.3, np.arange(50) == 9] * 1 if seed > 1 else rng.random(50)
    )
    dump_svmlight_file(
        features, labels, path, zero_based=bool(seed % 2), comment="c", multilabel=seed > 1
    )
    X, y = read_libsvm(path)
    assert_array_equal(X.toarray(), features)
    np.testing.assert_allclose(y.toarray() if seed > 1 else y, labels, rtol=1e-14)


@pytest.mark.parametrize(
    ("zero_based", "multilabel", "comment", "query"),
    list(itertools.product([False, True], repeat=4)),
)
@pytest.mark.filterwarnings("error")
def test_every_file_of_scikit_learn_keeps_its_rows(zero_based, multilabel, comment, query):
    rng = np.random.default_rng([zero_based, multilabel, comment, query])
    for _ in range(60):
        n, p, k = rng.integers(1, 6), rng.integers(1, 5), rng.integers(2, 4)
        features = rng.integers(-9, 9, (n, p)) * (rng.random((n, p)) < rng.choice([0, 0.3, 0.9]))
        features = features / 8 if rng.random() < 0.5 else features
        labels = 1 * (rng.random((n, k)) < 0.3) if multilabel else rng.integers(-1, 3, n)
        file = io.BytesIO()
        dump_svmlight_file(
            scipy.sparse.csr_matrix(features) if rng.random() < 0.5 else features,
            labels,
            file,
            zero_based=zero_based,
            multilabel=multilabel,
            comment="é 1:2\n\n3 4 5\nColumn indices are one-based" if comment else None,
            query_id=rng.integers(-5, 2**40, n) if query else None,
        )

        file.seek(0)
        sizes = {"num_features": p, "num_labels": k if multilabel else None}
        X, y = read_libsvm(file, zero_based=zero_based, **sizes)
        assert_array_equal(X.toarray(), features)
        assert_array_equal(y.toarray() if multilabel else y, labels)

        file.seek(0)
        undeclared, shows_zero = zero_based and not comment, features[:, 0].any()
        if undeclared and shows_zero:
            with pytest.raises(ValueError, match="zero_based=True"):
                read_libsvm(file)
            continue
        X, y = read_libsvm(file)
        expected = features[:, 1:] if undeclared else features
        assert_same_but_for_empty_last_columns(X, expected)
        if not multilabel:
            assert_array_equal(y, labels)
        elif (labels.sum(axis=1) == 1).all():  # nothing shows that a row could have several
            assert_array_equal(y, labels.argmax(axis=1))
        else:
            assert_same_but_for_empty_last_columns(y, labels)


def assert_same_but_for_empty_last_columns(matrix, expected):
    assert_array_equal(matrix.toarray(), expected[:, : matrix.shape[1]])
    assert not expected[:, matrix.shape[1] :].any()


@pytest.mark.parametrize("options", [{}, {"zero_based": False}, {"num_features": 2}])
def test_the_index_base_is_never_guessed(options, read):
    with pytest.raises(ValueError, match=r"line 2: it has the index 0.*zero_based=True for both"):
        read("1 1:1\n1 0:2", **options)
    assert_array_equal(read("1 1:1\n1 0:2", zero_based=True)[0], [[0, 1], [2, 0]])


@pytest.mark.parametrize("pair", ["1:2", "0:2", "-1:0.5", "+1:2", "2.5:1", "3:2"])
@pytest.mark.parametrize("multilabel", [None, False, True])
def test_weighted_labels_are_named_and_never_read_as_features(pair, multilabel, read):
    with pytest.raises(ValueError, match=r"line 1: it starts with .*label:weight") as caught:
        read(f"{pair} 3:0.5\n2:1 4:1.5\n", multilabel=multilabel)
    assert "multilabel=True" not in str(caught.value)


def test_among_lists_of_labels_a_row_may_have_lost_its_space(read):
    for content, options in (("0,1 1:1\n1:2", {}), ("1 1:1\n1:2", {"multilabel": True})):
        features, labels = read(content, **options)
        assert_array_equal(features, [[1], [2]])
        assert_array_equal(labels[:, 1], [1, 0])


@pytest.mark.parametrize("listed", ["1, 2", "1,2,", "1 ,2", "1 , 2 ,", "1,\t2, ", "2,1,2"])
def test_label_lists_in_any_spacing(listed, read):
    features, labels = read(f"{listed} 12:5\n{listed}\n0, 1:3\n")
    assert_array_equal(features[:, [0, 11]], [[0, 5], [0, 0], [3, 0]])
    assert_array_equal(labels, [[0, 1, 1], [0, 1, 1], [1, 0, 0]])


def test_a_line_of_one_space_is_a_row_only_among_several_labels(read):
    assert_array_equal(read(" \n1 1:1\n \n")[1], [[0, 0], [0, 1], [0, 0]])
    assert_array_equal(read(" \n1 1:1\n \n", multilabel=False)[1], [1])
    assert_array_equal(read("+1 1:1\n \n")[1], [1])
    assert_array_equal(read("1 1:1\n \n\n")[1], [1])


class Trickle(io.BytesIO):
    def read(self, size):
        return super().read(1)


@pytest.mark.parametrize("form", ["clean", "cr", "crlf", "utf-8-sig", "utf-16", "gzip", "xz-utf16"])
def test_open_files_are_read_and_left_open(form, tmp_path):
    content = FORMS[form]
    raw = content.encode() if isinstance(content, str) else content
    (path := tmp_path / "data").write_bytes(raw)
    files = [io.BytesIO(raw), Trickle(raw), path.open("rb"), path.open("rb", buffering=0)]
    if isinstance(content, str):
        files += [io.StringIO(content), path.open(), path.open(newline="")]
    elif form.startswith("utf"):
        files.append(path.open(encoding=form.removesuffix("-sig")))
    elif form == "gzip":
        files += [gzip.open(path), gzip.open(path, "rt")]  # noqa: SIM115
    for file in files:
        with file:
            features, labels = read_libsvm(file)
            assert not file.closed
        assert_array_equal(features.toarray(), X)
        assert_array_equal(labels, Y)


def test_an_open_file_is_read_from_its_position():
    file = io.StringIO("a title\n" + CLEAN)
    with pytest.raises(ValueError, match="Cannot read the open file: line 1"):
        read_libsvm(file)
    file.seek(0)
    file.readline()
    assert_array_equal(read_libsvm(file)[1], Y)


def test_a_file_opened_wrongly_names_the_remedy(tmp_path):
    (path := tmp_path / "data").write_bytes(FORMS["gzip"])
    for mode in "ra":
        with path.open(mode, encoding="utf-8") as file, pytest.raises(ValueError, match='"rb"'):
            read_libsvm(file)
    with pytest.raises(TypeError, match="path must be a file name or an open file, not list"):
        read_libsvm(["1 1:1"])


BAD = {
    "line 3: 'x' is not of the form index:value": "1 1:1\n\n1 x",
    "line 2: the value in '2:' is not a finite number": "1 1:1\n1 2:",
    "line 1: the value in '1:0,5'": "1 1:0,5",
    "line 1: the value in '1:nan'": "1 1:nan",
    "line 1: the value in '1:1_0'": "1 1:1_0",
    "line 1: the value in '1:2:3'": "1 1:2:3 4",
    "line 1: the value in '1:2qid:3'": "1 1:2qid:3",
    "line 3: the value at the index 2 is not a finite": "1 1:1\n1\n1 2:1e999",
    "line 4: the index 3 occurs twice": "1 2:1\n1 2:1\n1\n1 3:1 2:1 3:1\n1",
    "line 1: the label 'yes'": "yes 1:1",
    "line 1: the index 2 occurs twice": "1 2:1 1:1 2:3",
    "line 1: the index -1 is negative": "1 -1:1",
    "line 2: it has the index 0.*zero_based=True": "# Column indices are one-based\n1 0:1",
    "line 1: '1,,2' is not of the form": "1,,2 1:1",
    "line 1: '2' is not of the form": "1 2 1:1",
    "line 2: it starts with '1:1' .*no labels, start it with a space": "1 1:1\n1:1 2:1",
    "line 1: the label -1 is not a whole number": "-1 1:1\n1,2 1:1",
    "line 2: the label 3 is not a whole number from 0 to 2": "1 2 3\n3 0:1",
    "line 2: the index '2' is beyond the header's 2 features": "1 2 3\n0 2:1",
    "promises 2 rows, but it has 1": "2 2 3\n0 1:1",
    "line 1: the index '268435457' is beyond the limit": "1 268435457:1",
    "line 1: the index .* is beyond the limit": "1 " + "9" * 5000 + ":1",
    "line 1: the label 1000000000000 is not": "1,1000000000000 1:1",
    "line 1: the header has a size beyond the limit": "1 1000000000000 3\n0 1:1",
    "it has no rows": "# nothing\n",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "damaged": b"BZh9" + bytes(50),
    "damaged after line 0": gzip.compress(b"")[:10] + b"\xff" * 50,
    "zip archive": b"PK\x03\x04",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_names_its_line_and_cause_without_allocating(message, read):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"^Cannot read .*data: .*{message}"):
            read(BAD[message])
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_options_are_checked(read):
    with pytest.raises(ValueError, match="line 1: the index '3' is beyond num_features=2"):
        read(CLEAN, num_features=2)
    with pytest.raises(ValueError, match="num_features must be a whole number"):
        read(CLEAN, num_features=10**12)
    with pytest.raises(ValueError, match="zero_based must be True, False or None"):
        read(CLEAN, zero_based="auto")
    with pytest.raises(FileNotFoundError):
        read_libsvm("absent")


def real(name):
    path = Path(os.environ.get("JAXPROX_DATA", "absent"), name)
    return path if path.exists() else pytest.skip(f"{name} is not under JAXPROX_DATA")


def test_real_files():
    path = real("libsvm/a9a.bz2")
    (X, y), (expected, labels) = read_libsvm(path), load_svmlight_file(path)
    assert X.shape == (32561, 123) and (expected != X).nnz == 0 and (y == labels).all()
    X, Y = read_libsvm(real("multilabel/delicious-test.txt.gz"))
    assert X.shape == (3185, 500) and Y.shape == (3185, 983)


def test_the_parts_of_a_file_hold_each_row_once(tmp_path):
    (file := tmp_path / "rows").write_text("5 4 3\n0 0:1\n# a comment\n1,2 3:2\n \n2 1:3\n0 2:4\n")
    whole = read_libsvm(file)
    for k in range(2):
        for part, matrix in zip(read_libsvm(file, part=(k, 2)), whole, strict=True):
            np.testing.assert_array_equal(part.toarray(), matrix.toarray()[k::2])
    file.write_text("1 1:1\n-1 5:1\n")
    with pytest.raises(ValueError, match="needs num_features"):
        read_libsvm(file, part=(0, 2))
