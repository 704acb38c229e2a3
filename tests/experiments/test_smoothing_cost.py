from experiments.benchmark import smoothing


def test_the_table_compares_each_record_with_one_ten_times_as_long(monkeypatch):
    rows = []

    def here(module, *overrides):
        rows.append((found := smoothing._measure(overrides))["rows"])
        return found | {"seconds": found["rows"] ** 2}

    monkeypatch.setattr(smoothing, "output_of", here)
    table = smoothing.scaling(["kalman"], ["steps=2"])
    assert rows == [2, 20, 2, 20] and table.count("| 100.0 |") == 2
