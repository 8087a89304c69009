import pytest

from esel import InputError
from esel.models.config.tasks import read_known


def score_of(tmp_path, written, *, scored):
    (path := tmp_path / "known.csv").write_text(f"candidate;task;score\na;t;{written}\n")
    return read_known([path], scored=scored)["a", "t"].score


@pytest.mark.parametrize("scored", [False, True])
@pytest.mark.parametrize(("written", "score"), [("1.00", 1), ("0,000", 0), ("1", 1), ("PASS", 1), ("false", 0)])
def test_a_score_is_read_with_any_number_of_places(tmp_path, written, score, scored):
    assert score_of(tmp_path, written, scored=scored) == score


@pytest.mark.parametrize("written", ["0.25", ",25", "2.5e-1"])
def test_partial_credit_needs_score_feedback(tmp_path, written):
    assert score_of(tmp_path, written, scored=True) == 0.25
    with pytest.raises(InputError, match="is not 0 or 1"):
        score_of(tmp_path, written, scored=False)


@pytest.mark.parametrize("written", ["5e-0", "-0.5", "nan", "good"])
def test_what_is_no_score_is_refused(tmp_path, written):
    with pytest.raises(InputError, match="is not from 0 to 1"):
        score_of(tmp_path, written, scored=True)
