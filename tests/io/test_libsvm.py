import bz2
import gzip
import lzma
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from jaxprox.io import _libsvm, read_libsvm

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
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz-utf16": lzma.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code-page": ("# café\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break-space": CLEAN.replace(" ", "\xa0"),
    "blanks": "\n" + CLEAN.replace("\n", "  \n \n\n  "),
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
def test_what_scikit_learn_writes_comes_back(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(_libsvm, "_BATCH_CHARACTERS", 200)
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


BAD = {
    "line 3: 'x' is not of the form index:value": "1 1:1\n\n1 x",
    "line 2: the value in '2:' is not a finite number": "1 1:1\n1 2:",
    "line 1: the value in '1:0,5'": "1 1:0,5",
    "line 1: the value in '1:nan'": "1 1:nan",
    "line 1: the value in '1:1_0'": "1 1:1_0",
    "line 1: the label 'yes'": "yes 1:1",
    "line 1: the index 2 occurs twice": "1 2:1 1:1 2:3",
    "line 1: the index in '-1:1' is negative": "1 -1:1",
    "line 2: it has the index 0.*zero_based=True": "1 1:1\n1 0:1",
    "line 2: it has no label.*multilabel=True": "1 1:1\n1:1 2:1",
    "line 1: the label -1 is not a whole number": "-1 1:1\n1,2 1:1",
    "line 2: the label 3 is not a whole number from 0 to 2": "1 2 3\n3 0:1",
    "line 2: the index '2' is beyond the header's 2 features": "1 2 3\n0 2:1",
    "promises 2 rows, but it has 1": "2 2 3\n0 1:1",
    "line 1: the index '268435457' is beyond the limit": "1 268435457:1",
    "line 1: the index '9+...' is beyond the limit": "1 " + "9" * 5000 + ":1",
    "line 1: the label 1000000000000 is not": "1,1000000000000 1:1",
    "line 1: the header has a size beyond the limit": "1 1000000000000 3\n0 1:1",
    "it has no rows": "# nothing\n",
    "cut short": gzip.compress(CLEAN.encode())[:-9],
    "damaged": b"BZh9" + bytes(50),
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
