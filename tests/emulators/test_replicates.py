"""Grouping runs that share their inputs."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from histmatch.emulators._replicates import Groups

VALUES = st.sampled_from([0.0, -0.0, 1.0, np.nextafter(1.0, 2), -3.5])


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=VALUES), st.sampled_from("CF"))
def test_rows_share_a_group_just_when_they_are_equal(inputs, order):
    groups = Groups.of(np.asarray(inputs, order=order))
    equal = (inputs[:, None] == inputs).all(axis=2)
    np.testing.assert_array_equal(groups.first[groups.member], equal.argmax(axis=1))
    np.testing.assert_array_equal(groups.counts[groups.member], equal.sum(axis=1))
    assert (np.diff(groups.first) > 0).all()
