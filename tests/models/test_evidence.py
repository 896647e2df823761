import gzip
import io

import numpy as np
import pytest

from jaxprox.models.structured import map_inference, read_uai

# Variables of 2, 3 and 2 states in a chain. Left alone they take 0, 0, 0.
MODEL = "MARKOV 3  2 3 2  2  2 0 1  2 1 2  6  9 1 1 1 2 5  6  9 1 1 3 1 4"


def read(evidence):
    return read_uai(io.StringIO(MODEL), evidence=evidence)


@pytest.mark.parametrize(
    "text",
    [
        b"1 0 1",
        b"1\n1 0 1\n",
        b"\xef\xbb\xbf1\r\n0\t1\r\n\r\n",
        b"c a comment\n2 0 1 0 1",
        b"2\n0 1\n2 1\n",
        gzip.compress(b"1 0 1", mtime=0),
    ],
)
def test_an_observed_variable_keeps_its_state_and_the_energy_its_meaning(text):
    result = map_inference(read(io.BytesIO(text)))
    assert result.assignment.tolist() == [1, 2, 1]
    np.testing.assert_allclose(result.energy, -np.log(5 * 4))


def test_a_path_and_a_mapping_agree(tmp_path):
    (path := tmp_path / "model.uai.evid").write_text("2  1 1  0 1")
    np.testing.assert_array_equal(read(path).unary, read({1: 1, 0: 1}).unary)
    assert map_inference(read(path)).assignment.tolist() == [1, 1, 1]


@pytest.mark.parametrize("text", ["0", "1\n0\n"])
def test_no_evidence_changes_nothing(text):
    assert map_inference(read(io.StringIO(text))).assignment.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("2 0 1", "claims 2 pairs"),
        ("1 3 0", "from 0 to 2"),
        ("1 0 2", "states 0 to 1"),
        ("1 0 x", "whole number"),
        ("2 0 0 0 1", "two states"),
        ("2\n1 0 1\n1 1 2\n", "2 samples"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(io.StringIO(text))


def test_a_mapping_is_checked_too():
    with pytest.raises(ValueError, match="states 0 to 1"):
        read({0: -1})
    with pytest.raises(TypeError, match="whole numbers"):
        read({0: 0.5})
