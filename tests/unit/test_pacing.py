import pytest

from synthorg.routing.pacing import GATHER_SECONDS, Pacing


def publishes(gap, claimed):
    """Submit a hundred tasks `gap` apart, and count the publishes that they take."""
    pacing, count = Pacing(), 0
    for now in (n * gap for n in range(100)):
        pacing.note_submission(now)
        pause = pacing.pause(now)
        assert pause <= GATHER_SECONDS + 1e-9
        if not pause:
            pacing.note_publish(now)
            count += 1
        if claimed:
            pacing.note_claim()
    return count


@pytest.mark.parametrize(
    ("gap", "claimed", "expected"),
    [(0.0011, False, 10), (0.0011, True, 100), (2 * GATHER_SECONDS, False, 100)],
)
def test_only_submissions_that_outrun_their_claims_are_gathered(gap, claimed, expected):
    assert publishes(gap, claimed) == expected
