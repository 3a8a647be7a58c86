import pytest

from synthorg.dispatch.pacing import GATHER_SECONDS, STREAM_GAP, Pacing


def publishes(gap, completed):
    """Submit a hundred tasks `gap` apart, and count the times that tasks go out.

    After each submission, the task that is `completed` places behind it completes.
    """
    pacing, count = Pacing(), 0
    for seq in range(1, 101):
        pacing.note_submission(seq, now := seq * gap)
        pause = pacing.pause(now)
        assert pause <= min(STREAM_GAP, GATHER_SECONDS) + 1e-9
        if not pause:
            pacing.note_sent(now)
            count += 1
        if completed is not None:
            pacing.note_completion(seq - completed)
    return count


@pytest.mark.parametrize(
    ("gap", "completed", "expected"),
    [(0.0011, None, 5), (0.0011, 1, 5), (0.0011, 0, 100), (2 * STREAM_GAP, None, 100)],
)
def test_only_submissions_that_outrun_their_results_are_gathered(gap, completed, expected):
    assert publishes(gap, completed) == expected
