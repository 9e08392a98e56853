"""The paper's loop over our passes gives the costs in Hassan and Särkkä's Figures 1a and 2a."""

import json

import numpy as np
import pytest

from benchmarks.paper import curves, timing
from benchmarks.paper.__main__ import main

# Read from the figures: the cost after each of these iterations.
PUBLISHED = {
    ("pendulum", "DDP"): {1: 141.17016, 10: 86.910959, 30: 47.60905, 50: 41.723264},
    ("pendulum", "UDP"): {1: 139.05962, 10: 88.819934, 30: 59.274188, 50: 41.821628},
    ("pendulum", "SPDP-GH (1e-6 I)"): {1: 141.1698, 10: 86.910548, 30: 46.202126, 50: 41.723461},
    ("pendulum", "SPDP-GH (1e-3 I)"): {1: 141.14052, 10: 86.923957, 30: 50.358114, 50: 41.723578},
    ("pendulum", "SPDP-GH (1e-1 I)"): {1: 138.38778, 5: 99.38144, 50: 94.668995},
    ("cartpole", "DDP"): {3: 1376.1313, 4: 932.08485, 100: 131.75921},
    ("cartpole", "UDP"): {3: 1992.1471, 10: 191.7654, 30: 141.98807, 100: 132.398},
    ("cartpole", "SPDP-GH (1e-6 I)"): {3: 1376.1241, 4: 932.08098, 100: 131.75911},
    ("cartpole", "SPDP-GH (1e-1 I)"): {2: 1937.6659, 3: 1121.3139, 4: 885.72836},
}


@pytest.mark.parametrize(("system", "name"), PUBLISHED)
def test_curves_pass_through_the_published_costs(system, name):
    curve = curves.curves_of(system, {name: curves.compared_methods(system)[name]})[name]
    published = PUBLISHED[system, name]
    assert {each: curve[each - 1] for each in published} == pytest.approx(published, rel=1e-3)


def test_rules_of_degree_five_suffice_and_degree_three_does_not():
    found = curves.curves_of("pendulum", curves.compared_rules())
    assert found.pop("UT3")[-1] > 200
    assert [each[-1] for each in found.values()] == pytest.approx([41.72346] * 3, rel=1e-5)


def test_agreement_skips_gaps_and_stops_at_the_first_miss():
    found = curves.agreement(np.array([9, 4.002, 3, 1]), [None, 4, 2, 1])
    assert (found.matched, found.worst_matched, found.worst) == pytest.approx((2, 5e-4, 0.5))


def test_the_command_writes_plots_and_tables(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(timing, "SYSTEMS", ("pendulum",))
    reference = {
        system: {
            name: {"cost": [None] * (count - 1) + [41.7235]}
            for name in curves.compared_methods(system)
        }
        for system, count in curves.ITERATIONS.items()
    }
    path = tmp_path / "curves.json"
    path.write_text(json.dumps(reference))
    main(["--plots", str(tmp_path), "--repeats", "1", "--reference", str(path)])
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("50 of 50", "99 of 100", "17 / 45", "(2,377.5)"))
    assert {each.name for each in tmp_path.glob("*.png")} == {
        "paper_methods.png",
        "paper_rules.png",
    }


@pytest.mark.parametrize("option", ["--plots", "--reference"])
def test_a_missing_path_is_refused_before_the_work(option, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([option, str(tmp_path / "missing")])
    assert f"argument {option}" in capsys.readouterr().err
