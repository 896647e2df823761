import bz2
import gzip
import io
import itertools
import lzma

import numpy as np
import pytest
from numpy.testing import assert_allclose
from xopen import xopen

from jaxprox.models.structured import read_uai

TEXT = """MARKOV
3
2 3 2
6
1 0
2 0 1
2 2 1
3 2 0 1
0
2 1 0

2 0.5 2
6 1 2 3 4 5 0
6 1 2 3 4 5 0
12 1 2 3 4 5 6 7 8 9 10 11 12
1 0.25
6 6 5 4 3 2 1e-3
"""


def potential(a, b, c):
    pair, last = [1, 2, 3, 4, 5, 0], [6, 5, 4, 3, 2, 1e-3]
    triple = 1 + 6 * c + 3 * a + b
    return [0.5, 2][a] * pair[3 * a + b] * pair[3 * c + b] * triple * 0.25 * last[2 * b + a]


def read(folder, content, **options):
    (folder / "graph").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_uai(folder / "graph", **options)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("MARKOV", "BAYES"),
        " ".join(TEXT.split()),
        "\r\n\t".join(TEXT.split()),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        *(module.compress(TEXT.encode("utf-8-sig")) for module in (gzip, bz2, lzma)),
        "c\nc MARKOV 1 2\n" + TEXT.replace("\n\n", "\n c tables\ncomment\n") + "c solution 0 1 0",
    ],
    ids=range(10),
)
def test_every_layout_gives_the_same_energies(content, tmp_path):
    graph = read(tmp_path, content)
    for x in itertools.product(range(2), range(3), range(2)):
        assert_allclose(np.exp(-graph.energy(x)), potential(*x))
    assert sorted(len(factors.tables) for factors in graph.factors) == [1, 2]


def assert_same_energies(graph):
    for x in itertools.product(range(2), range(3), range(2)):
        assert_allclose(np.exp(-graph.energy(x)), potential(*x))


def in_logarithms(text):
    preamble, tables = text.split("\n\n")
    for size, *entries in map(str.split, tables.splitlines()):
        with np.errstate(divide="ignore"):
            preamble += f"\n{size} " + " ".join(map(str, np.log(np.array(entries, float))))
    return preamble


@pytest.mark.parametrize(
    ("suffix", "opened"), [("", open), (".gz", gzip.open), (".bz2", bz2.open), (".xz", lzma.open)]
)
@pytest.mark.parametrize("name", ["graph.uai", "graph.LG", "graph.lg", "graph.LG.uai"])
def test_the_name_tells_logarithms_from_potentials(name, suffix, opened, tmp_path):
    path = tmp_path / (name + suffix)
    with opened(path, "wt") as file:
        file.write(TEXT if name.endswith("uai") else in_logarithms(TEXT))
    assert_same_energies(read_uai(path))
    for opener, mode in ((open, "rb"), (opened, "rb"), (opened, "rt")):
        with opener(path, mode) as file:
            assert_same_energies(read_uai(file))
            assert not file.closed


def test_logarithms_compressed_by_zstandard(tmp_path):
    with xopen(path := tmp_path / "graph.LG.zst", "wt", threads=0) as file:
        file.write(in_logarithms(TEXT))
    assert_same_energies(read_uai(path))


def test_a_keyword_settles_logarithms(tmp_path):
    assert_same_energies(read_uai(io.StringIO(TEXT)))
    assert_same_energies(read_uai(io.BytesIO(in_logarithms(TEXT).encode()), log_potentials=True))
    (path := tmp_path / "graph.LG").write_text(TEXT)
    assert_same_energies(read_uai(path, log_potentials=False))
    with pytest.raises(ValueError, match=r"the open file: line 11: .*pass log_potentials=True"):
        read_uai(io.StringIO(in_logarithms(TEXT)))
    with pytest.raises(ValueError, match="log_potentials must be True, False or None"):
        read_uai(path, log_potentials="yes")
    for word in ("inf", "nan", "1_0"):
        with pytest.raises(ValueError, match=f"'{word}', not a finite number or -inf"):
            read_uai(io.StringIO(f"MARKOV 1 2 1 1 0 2 0 {word}"), log_potentials=True)


def test_sparse_tables_have_a_default_and_exceptions():
    text = "SPARSEMARKOV 2  2 3  2  2 0 1  1 1   4.5 2  0 1 3  1 2 0   2 0"
    graph = read_uai(io.StringIO(text))
    found = [[np.exp(-graph.energy([a, b])) for b in range(3)] for a in range(2)]
    assert_allclose(found, [[9, 6, 9], [9, 9, 0]])
    with pytest.raises(ValueError, match="a state in table 0 must be a whole number from 0 to 2"):
        read_uai(io.StringIO(text.replace("1 2 0", "1 3 0")))
    with pytest.raises(ValueError, match="its sparse tables need 9 entries"):
        read_uai(io.StringIO(text), max_entries=8)


def test_a_potential_beyond_the_floats_keeps_its_logarithm(tmp_path):
    graph = read(tmp_path, "MARKOV 1 3 1 1 0 3 1e-400 1e400 -0.0")
    assert_allclose(graph.unary[0], [400 * np.log(10), -400 * np.log(10), np.inf])


def test_a_file_cut_anywhere_is_refused(tmp_path):
    for kept in range(len(TEXT.split())):
        with pytest.raises(ValueError, match=r"Cannot read .*graph: it ends at line"):
            read(tmp_path, " ".join(TEXT.split()[:kept]))
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, gzip.compress(TEXT.encode())[:-12])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MARKOV", "MRF", "line 1: it must start with MARKOV"),
        ("2 3 2\n", "2 0 2\n", "line 3: the number of states of variable 1"),
        ("2 2 1\n", "2 3 1\n", "line 7: a variable of factor 2 .* from 0 to 2"),
        ("2 2 1\n", "2 1 1\n", "line 7: factor 2 names a variable twice"),
        ("2 0.5 2", "3 0.5 2", "line 12: table 0 claims 3 entries"),
        *(
            ("0.25", word, f"line 16: table 4 holds '{word}'")
            for word in ("-1", "nan", "inf", "0,5")
        ),
        ("1e-3", "1e-3 7", "'7' follows the last of its 6 tables"),
        ("2 3 2\n", "90000 90000 2\n", "factor 1 need 8100000000 entries"),
        ("2 3 2\n", "2 3 99999999999\n", "3 variables of up to 99999999999 states"),
    ],
)
def test_faults_are_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, TEXT.replace(old, new))
