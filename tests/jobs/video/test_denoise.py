"""`--preset denoise` for video: limits that follow the noise, and what they let through."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from streamlev import (
    InputError,
    Recipe,
    Resources,
    is_leveling,
    markers,
    simplify_frames,
    simplify_video,
    verify,
)
from streamlev.cli import streamlev as command
from streamlev.errors import Terminated
from streamlev.jobs.frame_limits import at_noise
from streamlev.noise_level import NoiseLevel
from tests.support.footage import filmed, rms, scene
from tests.support.jobs import pictures

DENOISE = Recipe(preset="denoise")
IN_PIECES = Recipe(preset="denoise", window=5, segment=12)
SHOTS = {1.5: 14, 12: 13, 4: 13}


def denoised(frames, recipe=DENOISE, **resources):
    return np.array(list(simplify_frames(frames, recipe, resources=Resources(**resources))))


def write(path, frames):
    header = f"YUV4MPEG2 W{frames.shape[2]} H{frames.shape[1]} F25:1 Ip Cmono\n".encode()
    path.write_bytes(header + b"".join(b"FRAME\n" + frame.tobytes() for frame in frames))
    return path


@pytest.fixture(scope="module")
def film():
    """Three shots, each with another noise."""
    shots = [scene(count, speed=(0, 1), seed=count + int(sigma)) for sigma, count in SHOTS.items()]
    return np.concatenate([filmed(shot, sigma) for shot, sigma in zip(shots, SHOTS, strict=True)])


@pytest.mark.parametrize("sigma", [5, 15])
def test_the_guarantee_costs_next_to_nothing(sigma):
    clean = scene(19, speed=(0.5, 1))
    frames = filmed(clean, sigma)
    result = denoised(frames)
    assert rms(result, clean) < min(1.01 * rms(markers.motion(frames, 9), clean), 0.4 * sigma)


@pytest.mark.parametrize("contrast", [0, 0.5])
@pytest.mark.parametrize("sigma", [6, 15])
def test_a_cut_shows_nothing_of_the_other_shot(sigma, contrast):
    title, wall = np.full((10, 96, 160), 60.0), contrast * (scene(10, (96, 160)) - 128) + 124
    title[:, 24:72, 20:140] = 200
    shots = filmed(title, sigma), filmed(wall, sigma, seed=2)
    after_cut, alone = denoised(np.concatenate(shots))[10], denoised(shots[1])[0]
    assert 20 * np.log10(rms(after_cut, wall[0]) / rms(alone, wall[0])) < 1
    change = after_cut - wall[0]
    assert abs(change[title[0] > 100].mean() - change[title[0] < 100].mean()) < 1


def test_each_shot_gets_the_limits_of_its_own_noise(film, tmp_path):
    summary = simplify_video(write(tmp_path / "in.y4m", film), tmp_path / "out.y4m", DENOISE)
    noise, measured = summary.details["noise"], summary.details["measured"]
    assert (noise["least"], noise["most"]) == pytest.approx((1.5, 12), rel=0.2)
    assert (measured["slope"][0], measured["tolerance"][0], measured["max_error"][0]) == (8, 4, 16)
    assert {name: getattr(summary.recipe, name) for name in measured} == {
        name: most for name, (_, most) in measured.items()
    }
    result, largest = denoised(film), summary.recipe
    assert is_leveling(film[:13], result[:13], slope=10, tolerance=5)
    assert not is_leveling(film, result, slope=10, tolerance=5)
    assert is_leveling(film, result, slope=largest.slope, tolerance=largest.tolerance)


@pytest.mark.parametrize("given", [{}, {"radius": 3}, {"strength": 3}, {"slope": 12}])
def test_verify_measures_the_limits_again(film, given, tmp_path):
    recipe, source = Recipe(**IN_PIECES.given() | given), write(tmp_path / "in.y4m", film)
    summary = simplify_video(source, output := tmp_path / "out.y4m", recipe)
    verdict = verify(source, output, Recipe(**recipe.given() | {"strength": 1}))
    assert verdict.passed
    assert verdict.measured.items() <= summary.details["measured"].items()


def test_verify_holds_a_quiet_shot_to_its_own_limits(film, tmp_path):
    result = denoised(film)
    result[5, 20:30, 20:30] += 14
    source, output = write(tmp_path / "in.y4m", film), write(tmp_path / "out.y4m", result)
    assert verify(source, output, DENOISE).not_leveled.first["frame"] == 5
    assert verify(source, output, Recipe(slope=100, tolerance=50, max_error=80)).passed


def test_workers_chunks_a_cluster_and_a_kill_change_nothing(film, scheduler, tmp_path):
    expected = denoised(film, IN_PIECES, workers=1)
    assert np.array_equal(denoised(film, IN_PIECES, workers=3, chunks=(4, 40, 50)), expected)

    def run(name, **options):
        summary = simplify_video(source, tmp_path / name, IN_PIECES, codec="ffv1", **options)
        assert pictures(tmp_path / name) == pictures(write(tmp_path / "expected.y4m", expected))
        return summary

    def kill(stage, done, *_):
        if done == 27:
            raise Terminated

    source = write(tmp_path / "in.y4m", film)
    with pytest.raises(Terminated):
        run("resumed.mkv", progress=kill)
    resumed, far = run("resumed.mkv"), run("far.mkv", resources=Resources(scheduler=scheduler))
    assert resumed.details["resumed_frames"] == 24
    assert (resumed.recipe, resumed.details["noise"]) == (far.recipe, far.details["noise"])


def test_the_commands_give_the_limits(film, tmp_path):
    files = [str(write(tmp_path / "in.y4m", film)), str(tmp_path / "out.y4m")]
    made = CliRunner().invoke(command, ["video", *files, "--preset", "denoise"])
    assert "levels, so slope 8 to " in made.stdout
    checked = CliRunner().invoke(command, ["verify", *files, "--preset", "denoise"])
    assert (checked.exit_code, " and tolerance 4 to " in checked.stdout) == (0, True)
    checked = CliRunner().invoke(command, ["verify", *files, "--preset", "denoise", "--json"])
    assert json.loads(checked.stdout)["recipe"]["slope"] > 36


@pytest.mark.parametrize(
    ("sigma", "recipe", "is_warned"),
    [(10, {}, True), (4, {}, False), (10, {"max_error": 16}, False), (10, DENOISE.given(), False)],
)
def test_noise_beyond_a_presets_bound_names_denoise(sigma, recipe, is_warned, tmp_path):
    source = write(tmp_path / "in.y4m", filmed(scene(), sigma))
    summary = simplify_video(source, tmp_path / "out.y4m", Recipe(**recipe))
    assert any("--preset denoise" in warning for warning in summary.warnings) == is_warned


@pytest.mark.parametrize(
    ("given", "limits"),
    [
        ({}, (36, 18)),
        ({"slope": 10}, (10, 5)),
        ({"tolerance": 30}, (60, 30)),
        ({"tolerance": 0}, (36, 0)),
    ],
)
def test_a_given_limit_stays_and_the_other_keeps_the_promise(given, limits):
    resolved = Recipe(preset="denoise", **given).for_video()
    assert resolved.for_video() == resolved
    recipe = at_noise(resolved, NoiseLevel(10))
    assert (recipe.slope, recipe.tolerance) == limits


def test_another_marker_needs_a_slope_and_then_measures_nothing():
    recipe = Recipe(preset="denoise", marker="median", slope=3).for_video()
    assert (recipe.slope, recipe.tolerance, recipe.max_error) == (3, 0, np.inf)
    with pytest.raises(InputError, match="needs the noise that the motion marker measures"):
        Recipe(preset="denoise", marker="median").for_video()
