import csv
import io
import json

import numpy as np
import pytest
from rich.console import Console

from fhdp_mpc.evaluation.comparison import Score, arranged
from fhdp_mpc.evaluation.tables.standings import Failure

NAMES = ["=A1", "[red]x[/red] :smile:", "$\\frac$", 'a\x1b[2J,\n"b"', "_-é"]


def comparison_of(returns):
    """None stands for a failed episode; a return above 0 for a success."""
    outcomes = {
        name: {
            seed: Failure(name, seed, "KeyError: '[bold]'", "Traceback")
            if value is None
            else Score(value, value > 0, np.arange(1, 102) / 1000, None)
            for seed, value in enumerate(values)
        }
        for name, values in returns.items()
    }
    seeds = range(max(map(len, outcomes.values())))
    return arranged("Toy-v0", outcomes, seeds, interrupted=False)


def test_the_interval_is_that_of_the_mean_and_the_difference_is_paired():
    luck = np.random.default_rng(0).normal(0, 100, 400)
    result = comparison_of({"behind": luck - 1, "ahead": luck})
    row = result.summaries["behind"]
    error = 1.96 * luck.std() / 20
    assert result.best == "ahead"
    assert row.mean_return == pytest.approx(luck.mean() - 1)
    assert (row.return_low, row.return_high) == pytest.approx(
        (row.mean_return - error, row.mean_return + error), abs=0.1 * error
    )
    assert (row.difference_low, row.difference, row.difference_high) == pytest.approx([-1] * 3)
    assert row.success_rate == np.mean(luck > 1)


@pytest.mark.parametrize("count", [2, 7, 400])
def test_the_interval_is_scipys(count):
    from scipy.stats import bootstrap

    returns = np.random.default_rng(1).exponential(size=count)
    row = comparison_of({"a": returns}).summaries["a"]
    options = {
        "n_resamples": 5000,
        "method": "percentile",
        "random_state": np.random.default_rng(0),
    }
    expected = bootstrap((returns,), np.mean, **options).confidence_interval
    assert (row.return_low, row.return_high) == pytest.approx(expected, abs=1e-12)


def test_step_times_are_the_median_and_the_99th_percentile():
    row = comparison_of({"a": [1.0]}).summaries["a"]
    assert (row.median_step_time, row.p99_step_time) == pytest.approx((0.051, 0.1))
    assert row.return_low is None  # one episode gives no interval


def test_failing_the_hard_seeds_leaves_a_policy_no_mean():
    result = comparison_of({"quitter": [2.0, None], "steady": [-1.0, -99.0], "lost": [None, None]})
    assert result.best == "steady"
    for row in (result.summaries["quitter"], result.summaries["lost"]):
        assert row.mean_return is row.return_low is row.difference is row.success_rate is None
    assert result.summaries["quitter"].episodes == 1 and result.returns["quitter"][0] == 2
    assert comparison_of({"quitter": [2.0, None]}).best is None


def test_names_stay_text_in_the_terminal():
    result = comparison_of({name: [1.0, None] for name in NAMES})
    console = Console(file=io.StringIO(), width=200)
    console.print(result)
    for text in (console.file.getvalue(), str(result)):
        assert all(part in text for part in [*NAMES[:3], "a\\x1b[2J,\\n", "'[bold]'"])
        assert "\x1b" not in text


def test_names_stay_text_in_csv_and_numbers_stay_numbers(tmp_path):
    comparison_of({name: [-1.0, -2.0] for name in NAMES}).save(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["policy"] for row in rows] == ["'=A1", *NAMES[1:]]
    assert (rows[0]["mean_return"], rows[0]["format_version"]) == ("-1.5", "1")


def test_json_is_strict_and_keeps_every_episode(tmp_path):
    comparison_of({"=A1": [2.0, None, -1.0]}).save(tmp_path / "table.json")
    document = json.loads((tmp_path / "table.json").read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 1
    assert document["policies"]["=A1"]["returns"] == [2.0, None, -1.0]
    assert document["policies"]["=A1"]["successes"] == [True, None, False]
    assert document["failures"][0]["seed"] == 1


def test_names_stay_text_in_the_plot(tmp_path):
    import matplotlib

    result = comparison_of({name: [1.0, 2.0] for name in NAMES} | {"lost": [None, None]})
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        result.save_plot(tmp_path / "plot.svg")
    drawing = (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert all(f">{text}<" in drawing for text in [*NAMES[:3], "_-é", "(0 of 2 episodes)"])
