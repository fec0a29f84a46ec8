"""One budget for all that a file inflates to. `benchmarks/` measures the memory."""

import pytest

from preservation import PreservationError
from tests.helpers import bombs


@pytest.mark.parametrize("bomb", bombs.IN_THE_FILE_ITSELF)
def test_a_file_that_inflates_beyond_its_budget_is_refused(notary, bomb):
    with pytest.raises(PreservationError, match=r"inflates to more than 1\d\d MiB"):
        notary.inspect(bomb())


@pytest.mark.parametrize("bomb", bombs.IN_ATTACHMENTS)
def test_attachments_beyond_the_budget_are_told_of_and_the_file_is_still_renewed(office, bomb):
    document = office.add(bomb(), allow_unsigned=True)
    assert office.run().renewed == 1
    assert any("the limit" in each for each in office.info(document).warnings)


def test_a_crl_of_countless_tiny_members_is_left_aside(notary):
    assert "too many members" in notary.inspect(bombs.members_of_a_crl()).notes[0]
