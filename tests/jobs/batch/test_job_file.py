"""Reading a job file and planning from it. Nothing runs here."""

from pathlib import Path

import pytest

from streamlev import InputError, Recipe, Resources
from streamlev.jobs.batch.job_file import read_job
from streamlev.jobs.batch.listing import list_pairs
from tests.support.command import ROOT
from tests.support.jobs import names_in, run_job, write_job

FILES = 'inputs = ["in/*.mp4"]\noutput = "out/{name}"\n'


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_any_unicode_file_reads_like_a_clean_one(tmp_path, encoding, newline):
    text = 'version = 1\ninputs = "café/*"\noutput = "out/{name}"\n[recipe]\nmax-error = 3\n'
    (path := tmp_path / "job.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    job = read_job(path)
    assert (job.inputs, job.recipe) == (("café/*",), Recipe(max_error=3))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "version is missing"),
        (b"version = 2", "reads only version = 1"),
        (b"version = 1\n# caf\xe9", "line 2 is not UTF-8"),
        ("version = 1\noutput = “a”".encode(), "line 2.*output = “a”"),
    ],
)
def test_an_unreadable_file_is_refused(tmp_path, data, message):
    (tmp_path / "job.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        read_job(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('input = "a"', "'input'. Did you mean 'inputs'"),
        ('inputs = "a"', "output is missing"),
        ('inputs = "new\\table"\noutput = "b"', "single quotes"),
        ('inputs = "a"\noutput = "{stme}.mp4"', "Did you mean 'stem'"),
        ('inputs = "a"\noutput = "{stem.x}.mp4"', "unknown placeholder"),
        ('inputs = "a"\noutput = "out/*.mp4"', "write {stem}"),
        (FILES + "[recipie]", "Did you mean 'recipe'"),
        (FILES + 'recipe = "clean"', "recipe must be a table"),
        (FILES + "[recipe]\nsigam = 2", r"in \[recipe\], .*Did you mean 'sigma'"),
        (FILES + '[recipe]\npreset = "claen"', "Did you mean 'clean'"),
        (FILES + "[recipe]\nslope = -1", "slope must be a number"),
        (FILES + "[recipe]\ncrf = 20", r"belongs under \[video\]"),
        (FILES + "[recipe]\noverwrite = true", "belongs at the top"),
        (FILES + '[recipe]\nmarker = "median"\nsigma = 2', "takes radius"),
        (FILES + '[video]\ncodec = "prores"', "prores"),
        (FILES + "[video]\nencoder_option = { presett = 1 }", "Did you mean 'preset'"),
        (FILES + '[cluster]\nmemory = "lots"', "memory must be a size"),
        (FILES + "[cluster]\nworkers = 2\n[cluster.slurm]", "keep one"),
        (FILES + "[slurm]", r"write \[cluster.slurm\]"),
        (FILES + '[cluster.slurm]\nqueue = "a\\nb"', "queue must be one word"),
        ('inputs = "in/*.mp5"\noutput = "out/{name}"', "nothing matches"),
        ('inputs = "in/*.mp4"\noutput = "out/{stem}.mp5"', "must end in"),
        ('inputs = "in/*"\noutput = "out/{stem}.mp4"', r"a\.mov and .*a\.mp4 would both"),
        ('inputs = "*/*.mp4"\noutput = "out/{name}"', r"a\.mp4 and .*A\.mp4 would both"),
        ('inputs = "in/*"\noutput = "in/{name}"', "write over its input"),
        ('inputs = "more"\noutput = "more/{name}.tif"', "write over its input"),
        (FILES + 'report = "job.toml"', "write over its input"),
        (FILES + 'report = "in/a.mov"', "is not a report"),
    ],
)
def test_a_wrong_job_is_refused_before_any_work(tmp_path, text, message):
    touch(tmp_path, "in/a.mp4", "in/a.mov", "more/A.mp4")
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        run_job(write_job(tmp_path, text))
    assert names_in(tmp_path) == ["in", "job.toml", "more"]


@pytest.mark.parametrize(
    ("inputs", "output", "expected"),
    [
        ("in/*.mp4", "out/{stem}.mkv", ["out/a [1].mkv", "out/b.c.mkv"]),
        ("in/a [1].mp4", "one.mp4", ["one.mp4"]),
        ("in/**/*.mp4", "o/{folder}/{name}", ["o/a [1].mp4", "o/b.c.mp4", "o/day/{d}.mp4"]),
        ("in/day/**", "o/{stem}-{{x}}{suffix}", ["o/e-{x}.ome.zarr", "o/{d}-{x}.mp4"]),
        ("in/*/", "o/{name}.tif", ["o/day.tif"]),
    ],
)
def test_patterns_start_from_the_job_files_folder(tmp_path, inputs, output, expected):
    folder = tmp_path / "odd [x] {y}"
    touch(folder / "in", "a [1].mp4", "b.c.mp4", "._b.mp4", "day/{d}.mp4", "day/e.ome.zarr/0/0")
    pairs, *_ = list_pairs(read_job(write_job(folder, f"inputs = '{inputs}'\noutput = '{output}'")))
    assert [pair.target for pair in pairs] == [str(folder / name) for name in expected]


def test_flags_override_the_cluster(tmp_path):
    job = read_job(write_job(tmp_path, FILES + '[cluster]\nscratch = "s"\n[cluster.slurm]'))
    local = job.using(Resources(workers=3))
    assert (local.slurm, local.resources) == (None, Resources(workers=3, scratch=tmp_path / "s"))
    assert job.using(Resources(memory="1GB")).slurm == job.slurm


@pytest.mark.parametrize("example", sorted(ROOT.glob("pipelines/*.toml")), ids=lambda p: p.name)
def test_each_example_finds_its_samples(example):
    report = run_job(example, dry_run=True)
    assert report.exit_status == 0
    assert all(Path(o.target).is_relative_to(ROOT / "output") for o in report.outcomes)


def test_odd_spaces_are_spaces_outside_strings(tmp_path):
    text = "inputs\u00a0=\u202f[\u00a0'a\u00a0b']\u200b\n\u00a0output = 'out/{name}'"
    assert read_job(write_job(tmp_path, text)).inputs == ("a\u00a0b",)


def test_lists_of_lines_go_with_a_log_folder(tmp_path):
    text = FILES + "[cluster.slurm]\nlogs = 'logs'\nprologue = ['module load python']"
    assert read_job(write_job(tmp_path, text)).slurm.prologue == ("module load python",)


@pytest.mark.parametrize("pattern", ["in/*.mp4", "in/[a-c]*.mp4", "in/[!x]*.mp[34]"])
def test_another_letter_case_is_pointed_out_or_taken(tmp_path, pattern):
    def plan(top):
        job = write_job(tmp_path, f"{top}\ninputs = '{pattern}'\noutput = 'out/{{name}}'")
        pairs, warnings, _ = list_pairs(read_job(job))
        return [Path(pair.source).name for pair in pairs], warnings

    touch(tmp_path, "in/C0001.MP4", "in/X.mp41")
    with pytest.raises(InputError, match="ignore_case = true"):
        plan("")
    touch(tmp_path, "in/a.mp4")
    names, [warning] = plan("")
    assert (names, "C0001.MP4" in warning) == (["a.mp4"], True)
    assert plan("ignore_case = true") == (["C0001.MP4", "a.mp4"], [])
