import numpy as np
import pytest

from cnngp_jax._data.places.sphere import chordal_points


def test_chords_are_right_across_the_date_line_and_at_the_poles():
    def chord(a, b):
        return np.linalg.norm(np.diff(chordal_points(*np.transpose([a, b])), axis=0))

    assert chord((179.5, 0), (-179.5, 0)) == pytest.approx(111.194, abs=1e-3)
    assert chord((0, 89.5), (180, 89.5)) == pytest.approx(111.194, abs=1e-3)
    assert chord((10, 90), (-135, 90)) == chord((270, 5), (-90, 5)) == 0
