import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamlev.jobs.compare.findings import judge
from streamlev.media.video.planes import PlaneLayout
from streamlev.metrics.curves import Curve, Point, bd_rate
from streamlev.metrics.quality import VMAF_NEG, squared_error, vmaf
from streamlev.metrics.sampling import plan_sampling
from tests.support.footage import filmed, scene


def curve_of(qualities, log_size):
    return Curve(Point(60 - q, math.exp(log_size(q)), q) for q in qualities)


ANCHOR = curve_of((30, 33, 36, 39), lambda q: q / 4)


def test_bd_rate_is_the_mean_gap_where_the_curves_overlap():
    # The gap in log size grows from 0 at 32 dB to 0.7 at 39 dB.
    steeper = curve_of((32, 34, 38, 44), lambda q: q / 4 - (q - 32) / 10)
    assert bd_rate(ANCHOR, steeper) == pytest.approx(100 * math.expm1(-0.35))
    assert bd_rate(ANCHOR, ANCHOR) == 0


@pytest.mark.parametrize(
    "qualities", [(20, 22, 24, 26), (22, 25, 28, 30.5), (35,) * 4, (math.inf,) * 4, (math.nan,) * 4]
)
def test_curves_that_do_not_overlap_give_no_figure(qualities):
    other = Curve(Point(n, 100 + n, quality) for n, quality in enumerate(qualities))
    assert bd_rate(ANCHOR, other) is None


def test_a_point_that_costs_more_for_less_is_left_out():
    assert Curve([*ANCHOR.points, Point(1, 1e9, 38)]).points == ANCHOR.points


def test_a_curve_gives_the_crf_for_a_quality():
    assert ANCHOR.at(34) == pytest.approx((26, math.exp(8.5), 34))
    assert ANCHOR.at(40) is None


@pytest.mark.parametrize(
    ("psnr", "vmaf", "verdict"),
    [
        (-9, -4, "worth it"),
        (-9, None, "worth it"),
        (-9, 2, "marginal"),
        (-2, -4, "marginal"),
        (0, -4, "not worth it"),
        (None, -4, "no figure"),
    ],
)
def test_verdicts(psnr, vmaf, verdict):
    assert judge(psnr, vmaf)[0] == verdict


def test_squared_error_does_not_overflow():
    black, white = np.zeros((300, 300), np.uint16), np.full((300, 300), 65535, np.uint16)
    assert squared_error(black, white, 16) == 1


def test_vmaf_falls_with_noise_and_ignores_depth():
    def score(sigma, depth):
        clean = scene(3, (96, 128))
        pairs = zip(filmed(clean, sigma, depth), filmed(clean, 0, depth), strict=True)
        return vmaf(
            pairs, PlaneLayout(128, 96, "gray" if depth == 8 else f"gray{depth}le"), 1, VMAF_NEG
        )

    assert score(0, 8) > 95 > score(4, 8) > score(12, 8)
    for depth in (9, 10, 12, 14, 16):
        assert score(12, depth) == pytest.approx(score(12, 8), abs=1)


@given(
    st.integers(2, 8192),
    st.integers(2, 4320),
    st.none() | st.integers(1, 300) | st.integers(1, 10**7),
)
def test_samples_lie_in_the_video_and_their_cost_is_bounded(width, height, count):
    budget = 120_000_000
    plan = plan_sampling(PlaneLayout(width, height, "yuv420p"), count, budget)
    area = plan.cropped.width * plan.cropped.height
    assert area * sum(sample.frames for sample in plan.samples) <= 1.6 * budget
    for sample in plan.samples:
        assert 0 <= sample.top <= height - plan.cropped.height
        assert 0 <= sample.left <= width - plan.cropped.width
        assert sample.first == 0 or sample.first + sample.frames <= count
    for earlier, later in itertools.pairwise(plan.samples):
        assert earlier.first + earlier.frames <= later.first


def test_samples_of_a_long_video_span_its_time_and_its_area():
    plan = plan_sampling(PlaneLayout(1920, 1080, "yuv420p"), 90_000, 120_000_000)
    assert [sample.first // 22_500 for sample in plan.samples] == [0, 1, 2, 3]
    seen = np.zeros((1080, 1920), bool)
    for sample in plan.samples:
        seen[sample.top :, sample.left :][: plan.cropped.height, : plan.cropped.width] = True
    assert seen.mean() > 0.98
