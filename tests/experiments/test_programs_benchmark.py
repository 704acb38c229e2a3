import pytest

from experiments.benchmark.programs import crashes


@pytest.mark.slow
def test_the_basin_as_a_program_that_fails_is_filtered_about_as_well():
    row = crashes(1, ["steps=6"]).strip().splitlines()[-1]
    _, _, sound, failing, failed = (cell.strip() for cell in row.strip("|").split("|"))
    assert 0 < int(failed.removesuffix(" of 120")) < 20
    # Six steps leave much to chance.
    assert float(failing) == pytest.approx(float(sound), rel=0.3)
