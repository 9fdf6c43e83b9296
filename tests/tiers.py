"""Which tests are left out of the quick tier. `pytest -m slow` runs those, and `-m ""` runs all."""

import pytest

# They start many processes, a browser or an object store, or encode a lot of video.
SLOW = (
    "tests/cli/test_video.py",
    "tests/engine/runners/",
    "tests/jobs/arrays/test_lazy.py::test_a_client",
    "tests/jobs/batch/test_batch.py::test_three_broken_files_in_two_hundred",
    "tests/jobs/batch/test_batch.py::test_after_sigterm",
    "tests/jobs/batch/test_folder.py::test_a_second_run",
    "tests/jobs/batch/test_folder.py::test_a_clip_that",
    "tests/jobs/compare/test_stack.py::test_the_page_in_a_browser",
    "tests/jobs/compare/test_stack.py::test_an_image_is_a_stack_unless",
    "tests/jobs/compare/test_video.py",
    "tests/jobs/stack/test_function_marker.py::test_a_lambda_runs_on_a_client",
    "tests/jobs/test_damaged_resume.py::test_a_damaged",
    "tests/jobs/test_damaged_resume.py::test_damaged",
    "tests/jobs/test_s3.py",
    "tests/jobs/test_same_result.py",
    "tests/jobs/video/test_choice.py",
    "tests/jobs/video/test_grain.py",
    "tests/jobs/video/test_segments.py",
    "tests/kernels/test_cache.py",
    "tests/media/stack/test_corpus.py",
    "tests/media/test_fuzz.py",
    "tests/media/video/test_corpus.py",
    "tests/media/video/test_jumps.py",
    "tests/media/video/test_properties.py",
    "tests/media/video/test_sound.py",
    "tests/media/video/test_streams.py",
    "tests/media/video/test_time.py",
    "tests/test_docs.py::test_the_examples_run",
    "tests/test_limits.py::test_a_time_lapse",
)
# The quick tier takes only the first case of each test here. In the mathematics, each further
# dtype compiles the kernels once more.
FIRST_CASE_IS_QUICK = (
    "tests/denoising/test_video.py",
    "tests/engine/stack/test_level.py",
    "tests/engine/video/",
    "tests/jobs/analysis/",
    "tests/jobs/arrays/test_files.py::test_and_so_they_do_on_real_files",
    "tests/jobs/stack/test_masks.py",
    "tests/jobs/stack/test_memory.py",
    "tests/jobs/stack/test_simplify.py::test_small_boxes",
    "tests/jobs/test_fitting.py",
    "tests/jobs/test_resume.py",
    "tests/jobs/video/",
    "tests/kernels/test_motion.py",
    "tests/media/video/",
    "tests/morphology/markers/",
    "tests/morphology/test_leveling.py",
    "tests/morphology/toolbox/",
)


def mark_slow(items):
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if test.startswith(SLOW) or (test.startswith(FIRST_CASE_IS_QUICK) and test in seen):
            item.add_marker(pytest.mark.slow)
        seen.add(test)
