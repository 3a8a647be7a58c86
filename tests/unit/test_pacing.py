import pytest

from synthorg.dispatch.pacing import GATHER_SECONDS, STREAM_GAP, Pacing


def publishes(gap, completed):
    """Submit a hundred tasks `gap` apart, and count the publishes that they take."""
    pacing, count = Pacing(), 0
    for now in (n * gap for n in range(100)):
        pacing.note_submission(now)
        pause = pacing.pause(now)
        assert pause <= GATHER_SECONDS + 1e-9
        if not pause:
            pacing.note_publish(now)
            count += 1
        if completed:
            pacing.note_completion()
    return count


@pytest.mark.parametrize(
    ("gap", "completed", "expected"),
    [(0.0011, False, 5), (0.0011, True, 100), (2 * STREAM_GAP, False, 100)],
)
def test_only_submissions_that_outrun_their_results_are_gathered(gap, completed, expected):
    assert publishes(gap, completed) == expected
