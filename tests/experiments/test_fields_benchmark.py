import pytest

from experiments.benchmark import cli, fields


def table(tmp_path, section, *more):
    assert cli.main(["fields", "--only", section, "--out", str(tmp_path), *more]) == 0
    lines = (tmp_path / "fields.md").read_text(encoding="utf-8").splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]


@pytest.fixture(autouse=True)
def threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def test_automatic_inflation_is_compared_with_the_best_fixed_value(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "FIXED", {("lorenz96", 7.3): (3.0, 1.02, 2.0)})
    monkeypatch.setattr(fields, "SEEDS", 1)
    [[*_, best, fixed, auto, ratio]] = table(tmp_path, "inflation", "--set", "steps=20")
    assert best == "1.02"
    assert float(ratio) == pytest.approx(float(auto) / float(fixed), abs=0.02)


def test_a_run_with_workers_is_reported_as_identical(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "SLEEP", 0)
    monkeypatch.setattr(fields, "STEPS", 2)
    assert table(tmp_path, "workers")[0][-1] == "identical"


@pytest.mark.slow
def test_the_size_table_has_the_ratio_of_cells_and_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "SIZES", {("letkf", True): (8, 24)})
    [[*_, cells, _, gigabytes]] = table(tmp_path, "size")
    assert cells == "9"
    assert 0.1 <= float(gigabytes) < 4
