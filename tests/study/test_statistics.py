import math

import pytest

from placement.study.statistics import METRICS, DrawResult, mean_of, percent_of, student_95


@pytest.mark.parametrize(
    ("freedom", "t"),
    [(1, 12.7062), (2, 4.3027), (3, 3.1824), (9, 2.2622), (30, 2.0423), (999, 1.9623)],
)
def test_student_matches_the_tables(freedom, t):
    assert student_95(freedom) == pytest.approx(t, abs=1e-4)


def test_a_mean_has_students_interval():
    assert mean_of([1, 2, 3, 4]) == pytest.approx((2.5, 0.44574, 4.55426), abs=1e-4)
    assert mean_of([6, 6, 6]) == (6, 6, 6)
    assert math.isnan(mean_of([6]).margin)


def test_a_share_has_wilsons_interval():
    assert percent_of([1] * 3 + [0] * 7) == pytest.approx((30, 10.78, 60.32), abs=0.01)
    assert percent_of([0] * 10) == pytest.approx((0, 0, 27.75), abs=0.01)


def test_an_infeasible_draw_does_not_lower_the_node_count():
    placed, refused = (
        DrawResult(10, 0, 6, 50.0, 0, False, 1.0),
        DrawResult(10, 4, 2, 9.0, 0, False, 1.0),
    )
    assert METRICS["active_nodes"].estimate([placed, refused]).mean == 6
    assert METRICS["active_nodes"].estimate([refused]) is None
    assert METRICS["infeasible_percent"].estimate([placed, refused]).mean == 50
    assert METRICS["rejected_percent"].estimate([placed, refused]).mean == 20
