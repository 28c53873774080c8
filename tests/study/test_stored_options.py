"""Every option that a user can give has a name of its own in the file."""

import dataclasses

import pytest

from histmatch.study.storage.settings import BUILT_IN


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_option_of_a_built_in_emulator_or_sampler_is_left_out(name):
    kind = BUILT_IN[name]
    options = {field.name for field in dataclasses.fields(kind.working) if field.init}
    assert set(kind.attributes.values()) == options
