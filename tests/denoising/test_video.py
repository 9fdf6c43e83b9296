"""What the motion marker removes, and what it leaves."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

from streamlev import InputError, Recipe, is_leveling, markers, simplify_frames
from streamlev.denoising.video import averaging, spatial
from streamlev.denoising.video.averaging import motion_planes
from streamlev.denoising.video.matches import Matches, Tiled
from tests.support.footage import filmed, rms, scene

NOISE = 4
MIDDLE = np.s_[3:-3, 16:-16, 16:-16]


def noise_left(clean, frames, where=MIDDLE, marker=markers.motion):
    return rms(marker(frames, 5)[where], clean[where]) / NOISE


def marked(planes, radius=5):
    wanted = range(len(planes[0]))
    return motion_planes(planes, wanted, depth=8, radius=radius, strength=1, search=True)


@pytest.mark.parametrize("speed", [(0, 0), (0.3, -0.6), (-2.5, 4.25), (5, 9)])
def test_noise_goes_from_a_moving_scene(speed):
    clean = scene(shape=(128, 192), speed=speed)
    assert noise_left(clean, filmed(clean), np.s_[4:-4, 32:-32, 48:-48]) < 0.6


def test_temporal_serves_a_still_scene_only_and_harms_neither():
    still, moving = scene(), scene(speed=(2, 3))
    assert noise_left(still, filmed(still), marker=markers.temporal) < 0.5
    followed = noise_left(moving, filmed(moving))
    assert 1.3 * followed < noise_left(moving, filmed(moving), marker=markers.temporal) < 1


@pytest.mark.parametrize("depth", [8, 10, 12, 16])
@pytest.mark.parametrize("step", [(2, 2), (1, 2), (1, 1), (1, 4)])
def test_every_plane_is_filtered_at_any_depth(depth, step):
    clean = scene(speed=(2, -4))
    clean = [clean, clean[:, :: step[0], :: step[1]]]
    planes = [filmed(plane, depth=depth, seed=n) for n, plane in enumerate(clean)]
    made = motion_planes(planes, range(5, 6), depth=depth, radius=5, strength=1, search=True)
    for marker, plane in zip(made.planes, clean, strict=True):
        assert rms(marker[0] / 2 ** (depth - 8), plane[5]) < 0.7 * NOISE


@pytest.mark.parametrize("times", [2, 3])
def test_repeated_frames_stay_repeats_and_do_not_hide_the_noise(times):
    clean = scene(speed=(1, 1))
    made = markers.motion(filmed(clean).repeat(times, 0), 5)
    assert np.array_equal(made, made[::times].repeat(times, 0))
    assert rms(made[::times][MIDDLE], clean[MIDDLE]) < 0.7 * NOISE


@pytest.mark.parametrize("level", [0, 16, 255])
def test_bars_and_clipped_areas_do_not_hide_the_noise(level):
    clean = scene(speed=(0, 1))
    bars = ((0, 0), (80, 80), (0, 0))
    made = markers.motion(np.pad(filmed(clean), bars, constant_values=level), 5)
    assert rms(made[:, 80:-80][MIDDLE], clean[MIDDLE]) < 0.5 * NOISE
    assert (made[:, :64] == level).all()


def assert_measured(frames, deviation):
    """Tiles at the border of so small a frame match badly, which can raise the figure."""
    ratios = np.divide([noise.deviation for noise in marked([frames]).noise], deviation)
    assert 0.8 < ratios.min() <= ratios.max() < 1.5


@pytest.mark.parametrize("faint", [0.5, 1.2])
@pytest.mark.parametrize("quiet", [np.s_[:, :48], np.s_[:, :, 70:], np.s_[:, 40:100, 30:160]])
def test_a_quieter_region_does_not_hide_the_noise(quiet, faint):
    frames = filmed(scene(7, (128, 192), (0, 1)), 5)
    frames[quiet] = filmed(np.full(frames[quiet].shape, 20), faint)
    assert_measured(frames, 5)


@pytest.mark.parametrize("times", [2, 3, [2, 3] * 4, [1, 1, 1, 2] * 2])
def test_repeats_that_a_codec_changed_do_not_hide_the_noise(times):
    frames = filmed(scene(8, (96, 128), (0, 1))).repeat(times, 0)
    assert_measured(filmed(frames, 0.5, seed=3), NOISE)


def test_skipped_blocks_do_not_hide_the_noise():
    frames, rng = filmed(scene(shape=(128, 192))), np.random.default_rng(0)
    for frame in range(1, len(frames)):
        skipped = np.kron(rng.random((4, 6)) < 0.4, np.ones((32, 32), bool))
        frames[frame][skipped] = frames[frame - 1][skipped]
    assert np.median(marked([frames]).noise, axis=0)[0] == pytest.approx(NOISE, rel=0.2)


def test_the_frames_at_a_cut_have_the_noise_of_their_own_shot():
    title = np.full((6, 96, 160), 30.0)
    title[:, 30:60, 20:140:6] = 220
    frames = np.concatenate([filmed(title, 6), filmed(np.full(title.shape, 110), 5.5, seed=2)])
    assert_measured(frames, [6] * 6 + [5.5] * 6)
    assert np.flatnonzero([noise.is_at_cut for noise in marked([frames]).noise]).tolist() == [5, 6]


def test_quick_motion_is_no_cut():
    assert not any(noise.is_at_cut for noise in marked([filmed(scene(speed=(5, 9)), 2)]).noise)


def test_a_moving_scene_whose_noise_is_only_rounding_is_left_alone():
    frames = filmed(ndimage.gaussian_filter(scene(7, (96, 128), (1.3, 2.6)), (0, 3, 3)), 0)
    assert np.array_equal(markers.motion(frames, strength=3), frames)


def test_faint_noise_in_deep_samples_is_removed():
    clean = ndimage.gaussian_filter(scene(speed=(0, 1)), (0, 3, 3))
    made = markers.motion(filmed(clean, 0.2, depth=16), 5)
    assert rms(made[MIDDLE] / 256, clean[MIDDLE]) < 0.75 * 0.2


def test_flicker_stays_and_the_noise_under_it_goes():
    clean = scene() + np.array([0, 5] * 6)[:11, None, None]
    assert noise_left(clean, filmed(clean)) < 0.45
    assert np.abs((markers.motion(filmed(clean), 5) - clean).mean((1, 2))).max() < 0.4


def in_colour(clean):
    return [clean, clean[:, ::2, ::2] / 4 + 96]


@pytest.mark.parametrize("width", [1.5, 3])
def test_blotches_of_colour_are_removed(width):
    luma, colour = in_colour(scene(11, (192, 192), (0, 2)))
    white = np.random.default_rng(2).normal(size=colour.shape)
    blotches = ndimage.gaussian_filter(white, (0, width, width))
    made = marked([filmed(luma), filmed(colour + 4 * blotches / blotches.std(), 0)])
    assert rms(made.planes[1][MIDDLE], colour[MIDDLE]) < 0.45 * 4


@pytest.mark.parametrize("radius", [None, 5, 9])
def test_colour_is_as_clean_in_a_large_frame(radius, monkeypatch):
    clean = in_colour(scene(13, (128, 160), (1, 2)))
    planes = [filmed(plane, 8, seed=n) for n, plane in enumerate(clean)]
    small = rms(marked(planes, radius).planes[1], clean[1])
    monkeypatch.setattr(averaging, "_LARGE_FRAME", 1000)
    assert 20 * np.log10(rms(marked(planes, radius).planes[1], clean[1]) / small) < 0.5


def test_a_fade_is_neither_taken_for_noise_nor_delayed():
    clean = scene() + 3 * np.arange(11)[:, None, None]
    assert noise_left(clean, filmed(clean)) < 0.7
    assert abs((markers.motion(filmed(clean), 5) - clean)[MIDDLE].mean()) < 0.5


@pytest.mark.parametrize("cut", [3, 6])
@pytest.mark.parametrize("sigma", [0, NOISE])
def test_nothing_crosses_a_cut(cut, sigma):
    clean = np.concatenate([scene(cut), scene(6, seed=5)])
    error = markers.motion(filmed(clean, sigma), 5) - clean
    for frame, across in ((cut - 1, cut), (cut, cut - 1)):
        ghost = np.polyfit(clean[across].ravel(), error[frame].ravel(), 1)[0]
        assert abs(ghost) < 0.005
    assert np.abs(error).max() <= 0.5 + 4 * sigma


def test_a_flash_keeps_to_its_frame():
    clean = scene()
    clean[5] += 30
    error = markers.motion(filmed(clean), 5) - clean
    assert np.abs(error.mean((1, 2))).max() < 0.3


def test_a_small_quick_object_is_kept_and_leaves_no_trail():
    clean = scene() / 2
    squares = np.zeros(clean.shape, bool)
    for frame in range(len(clean)):
        squares[frame, 30:34, 8 * frame : 8 * frame + 4] = True
    clean += 120 * squares
    error = markers.motion(filmed(clean, 2), 5) - clean
    assert abs(error[squares].mean()) < 2
    assert np.abs(error).max() < 12


def test_clean_texture_that_cannot_be_followed_is_not_taken_for_noise():
    frames = filmed(np.concatenate([scene(1, seed=n) for n in range(7)]), 0)
    assert rms(markers.motion(frames, 5), frames) < 0.7


def test_clean_footage_is_left_nearly_alone():
    scrolling, drifting = (filmed(scene(11, (160, 160), by), 0) for by in ((3, 0), (0.4, 0.7)))
    assert np.array_equal(markers.motion(scrolling), scrolling)
    assert rms(markers.motion(drifting), drifting) < 0.6


@pytest.mark.parametrize("ink", [16, 170, 205])
@pytest.mark.parametrize("speed", [3, 13, 40])
def test_scrolling_text_is_not_taken_for_noise_even_if_too_quick_to_follow(ink, speed):
    letters = np.random.default_rng(0).choice(list("etaoinshrdlu   "), (50, 40))
    page = Image.new("L", (240, 700), 235)
    ImageDraw.Draw(page).text((8, 0), "\n".join(map("".join, letters)), ink, font_size=14)
    frames = np.array([np.asarray(page)[speed * n :][:200] for n in range(11)])
    assert rms(markers.motion(frames, 5), frames) < 0.5


def test_rounding_alone_moves_no_sample_by_more_than_a_level():
    frames = filmed(np.broadcast_to(np.linspace(50, 90, 96), (7, 64, 96)), 0.3)
    assert np.abs(markers.motion(frames, 5).astype(int) - frames).max() <= 1


@pytest.mark.parametrize("depth", [8, 10, 16])
def test_a_single_frame_is_filtered_in_space(depth):
    clean = ndimage.gaussian_filter(scene(1, (300, 70)), (0, 2, 2))
    frames = filmed(clean, 8, depth)
    [made], _ = motion_planes([frames], range(1), depth=depth, radius=5, strength=1, search=True)
    assert rms(made / 2 ** (depth - 8), clean) < 0.45 * 8


def test_strips_give_the_same_as_a_whole_frame(monkeypatch):
    luma = filmed(scene(3, (260, 40)), 8)
    planes = [luma, luma[:, ::2, ::2].copy()]
    whole = marked(planes)
    monkeypatch.setattr(spatial, "_STRIP_ROWS", 32)
    np.testing.assert_equal(marked(planes), whole)


def test_a_still_picture_keeps_its_grain():
    frames = filmed(scene(1), 8).repeat(7, 0)
    assert np.array_equal(markers.motion(frames), frames)


def test_a_part_that_matches_nothing_is_filtered_in_space():
    clean = ndimage.gaussian_filter(scene(), (0, 2, 2))
    clean[5, :, 64:] += 60
    assert rms(markers.motion(filmed(clean, 8), 5)[5, :, 72:], clean[5, :, 72:]) < 0.5 * 8


def measured_noise(frames):
    plane, others = Tiled.empty(frames[0], 3, 16, 8, pyramid=False), np.array([0, 2])
    for number, frame in enumerate(frames):
        plane.put(number, frame)
    return Matches(plane, 1, others, plane.no_motion(others)).noise()


def test_noise_is_measured_by_brightness():
    clean = np.linspace(40, 200, 192) + scene(3, (192, 192)) / 4 - 32
    noise = measured_noise(filmed(clean, np.sqrt(clean) / 2))
    levels = np.array([70, 120, 170])
    np.testing.assert_allclose(noise.model.variance_at(levels), levels / 4, rtol=0.2)
    assert 0.6 < noise.spectrum.min() < noise.spectrum.max() < 1.5


def test_blotchy_noise_is_measured_and_removed():
    clean = scene(11, (128, 128))
    blotches = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=clean.shape), (0, 1, 1))
    frames = filmed(clean + 3 * blotches / blotches.std(), 0.5)
    noise = measured_noise(frames[:3])
    assert np.mean(noise.model.variances) == pytest.approx(9, rel=0.3)
    assert noise.spectrum[0, 1] > 10 * noise.spectrum[7, 7]
    assert rms(markers.motion(frames, 5)[MIDDLE], clean[MIDDLE]) < 0.6 * 3


@pytest.mark.parametrize("radius", [None, 0, 1, 2, 5])
def test_a_marker_depends_only_on_the_frames_within_its_radius(radius):
    frames = filmed(scene(12, speed=(1.5, 0.5))).repeat([2, 1, 1, 1, 3, 1, 7, 1, 1, 1, 1, 1], 0)
    settings = {"depth": 8, "radius": radius, "strength": 1, "search": True}
    [whole], noise = motion_planes([frames], range(len(frames)), **settings)
    radius = averaging.reach_of(radius)
    for frame in range(len(frames)):
        first = max(frame - radius, 0)
        near, wanted = frames[first : frame + radius + 1], range(frame - first, frame - first + 1)
        [[alone]], [its_noise] = motion_planes([near], wanted, **settings)
        assert np.array_equal(alone, whole[frame])
        assert its_noise == noise[frame]


def test_more_strength_removes_more():
    frames = filmed(scene())
    changes = [rms(markers.motion(frames, strength=s), frames) for s in (0, 0.3, 1, 3)]
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]


def test_any_layout_of_an_array_gives_the_same():
    frames = filmed(scene(5), depth=12)
    for other in (np.asfortranarray(frames), frames.astype(">u2")):
        assert np.array_equal(markers.motion(other), markers.motion(frames))


@pytest.mark.parametrize("shape", [(0, 8, 8), (3, 0, 8)])
def test_nothing_to_average(shape):
    frames = filmed(np.full(shape, 100))
    assert np.array_equal(markers.motion(frames), frames)


@pytest.mark.parametrize(
    ("array", "settings"),
    [
        (np.zeros((3, 8, 8), np.float32), {}),
        (np.zeros((8, 8), np.uint8), {}),
        (np.zeros((3, 8, 8), np.uint8), {"radius": -1}),
        (np.zeros((3, 8, 8), np.uint8), {"radius": (1, 2, 2)}),
        (np.zeros((3, 8, 8), np.uint8), {"strength": np.nan}),
    ],
)
def test_unusable_input_is_refused(array, settings):
    with pytest.raises(InputError):
        markers.motion(array, **settings)


@pytest.mark.parametrize("preset", ["clean", "fast", "strong"])
def test_presets_denoise_and_keep_their_promise(preset):
    clean = scene(40, speed=(0.5, 1))
    frames, recipe = filmed(clean), Recipe(preset=preset).for_video()
    result = np.array(list(simplify_frames(frames, recipe)))
    assert is_leveling(frames, result, slope=recipe.slope)
    assert np.abs(result.astype(int) - frames).max() <= recipe.max_error
    assert rms(result, clean) < 0.85 * NOISE
