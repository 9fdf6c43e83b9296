"""What a video job decides before it encodes: `--preset auto`, `--min-vmaf` and `--min-saving`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import av

from streamlev.engine.runners.runner import open_runner
from streamlev.errors import InputError
from streamlev.jobs.fitting import revision_of
from streamlev.jobs.video.one_task import one_task_resources
from streamlev.jobs.video.search import CrfResult, candidates, highest_crf, smallest_at_equal_psnr
from streamlev.jobs.video.strength import Candidate
from streamlev.jobs.video.trials import TrialCounter, Trials
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.metrics.quality import VMAF, can_score_vmaf
from streamlev.metrics.samples import take_samples
from streamlev.metrics.trial import CODEC_TRAITS, plan_trials
from streamlev.progress import Progress, silent
from streamlev.settings.encoding import Encoding, Goal
from streamlev.settings.recipe import AUTO, Recipe
from streamlev.settings.resources import Resources
from streamlev.storage.identity import job_identity
from streamlev.storage.workspace import open_workspace

# Pixels in all, and the fewest samples. A small set ranks the presets; a large one sets the CRF.
_FEW, _MANY = (30_000_000, 4), (200_000_000, 8)
# Aim this far above the target VMAF, since samples can score higher than the whole video.
_SAMPLING_MARGIN = 0.25
# An estimate of the size pays only if it is much quicker than the encode itself.
_MOST_SHARE_FOR_ESTIMATE = 0.2
_RATE_OPTIONS = {"b", "crf", "lossless", "qp"}


@dataclass(frozen=True)
class Choice:
    """What the trials found. A field is None if it was not looked for."""

    preset: str | None = None
    crf: float | None = None
    vmaf: float | None = None
    estimated_bytes: int | None = None
    """Of the video stream alone."""
    sampled_share: float = 0
    candidates: dict[str, dict[str, float | None]] = field(default_factory=dict)
    vmaf_reference: str | None = None
    is_held_by_noise: bool = False
    """Whether the target can be met against the source only by keeping its noise."""

    def applied(self, recipe: Recipe, encoding: Encoding) -> tuple[Candidate, Encoding]:
        return (
            candidates(recipe)[self.preset] if self.preset else Candidate(recipe),
            encoding if self.crf is None else replace(encoding, crf=self.crf),
        )


@dataclass(frozen=True)
class Chooser:
    source: Source
    settings: EncoderSettings
    recipe: Recipe
    encoding: Encoding
    goal: Goal
    resources: Resources
    progress: Progress

    @contextmanager
    def chosen(self, target: str | os.PathLike[str]) -> Iterator[Choice | None]:
        """The choice, if there is one to make. It is kept for a rerun if the block is killed."""
        if not self.needs_trials():
            yield None
            return
        output = Path(os.path.realpath(target))
        with open_workspace(output.parent, f"the search for {output}", self._identity()) as kept:
            try:
                choice = Choice(**kept.load("choice"))
            except TypeError:  # No valid choice was stored.
                choice = self._on_worker() if self.resources.scheduler else self._search()
                kept.save("choice", asdict(choice))
            yield choice

    def needs_trials(self) -> bool:
        codec, options = self.settings.codec, self.encoding.encoder_option or {}
        obstacle = None
        if self.source.is_pipe:
            obstacle = "a pipe can be read only once; give a file"
        elif codec.name not in CODEC_TRAITS:
            obstacle = f"{codec.name} has no CRF to vary; choose {', '.join(CODEC_TRAITS)}"
        elif fixed := sorted(_RATE_OPTIONS & options.keys()):
            obstacle = f"the encoder option {fixed[0]} fixes the rate; leave it out"
        if self.goal.min_vmaf is None and self.recipe.preset != AUTO:
            return self.goal.min_saving is not None and not obstacle
        if self.goal.min_vmaf is not None and not can_score_vmaf(self.settings.layout):
            obstacle = obstacle or "these frames are too small for VMAF; give --crf"
        if obstacle:
            flag = "--preset auto" if self.goal.min_vmaf is None else "--min-vmaf"
            raise InputError(f"{self.source.name}: {flag} needs trial encodes, and {obstacle}")
        return True

    def _identity(self) -> dict[str, Any]:
        source, tried = self.source, self.recipe
        if tried.preset == AUTO:
            tried = replace(tried, preset=None)
        return job_identity(
            source.files,
            self.recipe.given(),
            algorithm=revision_of(tried.for_video()),
            excerpt=repr((source.start, source.duration, source.fps)),
            encoding=[
                av.__version__,
                self.settings.codec.name,
                replace(self.encoding, audio=None).given(),
            ],
            min_vmaf=self.goal.min_vmaf,
            **({"vmaf_reference": "denoised"} if self._scores_denoised else {}),
        )

    @property
    def _scores_denoised(self) -> bool:
        default = "denoised" if self.recipe.preset == "denoise" else "source"
        return (
            self.goal.min_vmaf is not None and (self.goal.vmaf_reference or default) == "denoised"
        )

    def _on_worker(self) -> Choice:
        """Search on a worker, since the driver may be on a login node, which must not encode."""
        with open_runner(self.resources) as runner:
            runner.check_sees(str(self.source.files[0]))
            resources = one_task_resources(self.resources, runner)
            chooser = replace(self, resources=resources, progress=silent)
            [(_, choice)] = runner.map(Chooser._search, [chooser])
        return choice

    def _search(self) -> Choice:
        is_auto, target = self.recipe.preset == AUTO, self.goal.min_vmaf
        recipes = candidates(self.recipe) if is_auto else {"": Candidate(self.recipe)}
        trials_each = 3 if target else 4 if is_auto else 1
        expected = trials_each * len(recipes) + 2 * bool(target)
        counter = TrialCounter(self.progress, "searching", expected)
        with VideoReader(self.source) as reader:
            encoding = replace(self.encoding, codec=self.settings.codec.name)
            settings, crfs = plan_trials(reader, encoding)

            @contextmanager
            def trials_on(pixels: int, fewest: int) -> Iterator[Trials]:
                pixels //= max(CODEC_TRAITS[settings.codec.name].slowness - 1, 1)
                scratch, model = self.resources.scratch, None if target is None else VMAF
                with take_samples(reader, settings.layout, pixels, scratch, fewest) as samples:
                    trials = Trials(samples, settings, model, self.resources, counter)
                    with trials.against_denoised() if self._scores_denoised else nullcontext():
                        yield trials

            with trials_on(*_FEW) as trials:
                if target is None:
                    return self._at_given_crf(trials, recipes, crfs)
                name, point, figures = _smallest_at_vmaf(trials, recipes, target, crfs[1])
                choice = _at_point(trials, point)
                is_held = not self._scores_denoised and trials.vmaf_of_denoised() < target
            if choice.sampled_share < 1:
                with trials_on(*_MANY) as trials:
                    aim = target + _SAMPLING_MARGIN * (trials.samples.share < 1)
                    choice = _at_point(trials, highest_crf(trials, recipes[name], aim, point.crf))
        if choice.vmaf is not None and choice.vmaf < target:
            raise InputError(
                f"{self.source.name}: no CRF reaches VMAF {target:g}: --crf {choice.crf:g} gives"
                f" {choice.vmaf:.2f}; give a lower --min-vmaf"
                + (
                    ", or --vmaf-reference denoised"
                    if is_held
                    else ", or --preset auto" * (not is_auto)
                )
            )
        reference = "denoised" if self._scores_denoised else "source"
        choice = replace(choice, vmaf_reference=reference, is_held_by_noise=is_held)
        return replace(choice, preset=name, candidates=figures) if is_auto else choice

    def _at_given_crf(
        self, trials: Trials, recipes: dict[str, Candidate], crfs: list[float]
    ) -> Choice:
        choice = Choice(sampled_share=trials.samples.share)
        if self.recipe.preset == AUTO:
            preset, figures = smallest_at_equal_psnr(trials, recipes, crfs)
            choice = replace(choice, preset=preset, candidates=figures)
        if self.goal.min_saving is None or trials.samples.share > _MOST_SHARE_FOR_ESTIMATE:
            return choice
        crf = crfs[1] if self.encoding.crf is None else self.encoding.crf
        [score] = trials.score([(recipes[choice.preset or ""], crf)])
        return replace(choice, estimated_bytes=trials.whole_bytes(score.size))


def _smallest_at_vmaf(
    trials: Trials, recipes: dict[str, Candidate], target: float, guess: float
) -> tuple[str, CrfResult, dict[str, Any]]:
    """The recipe that reaches `target` in the fewest bytes, or else comes nearest to it."""
    points = {}
    for name, recipe in recipes.items():
        points[name] = highest_crf(trials, recipe, target, guess)
        guess = points[name].crf
    best = min(points, key=lambda name: (-min(points[name].vmaf, target), points[name].size))
    figures = {
        name: {"crf": at.crf, "vmaf": round(at.vmaf, 2), "bytes": trials.whole_bytes(at.size)}
        for name, at in points.items()
    }
    return best, points[best], figures


def _at_point(trials: Trials, point: CrfResult) -> Choice:
    return Choice(
        crf=point.crf,
        vmaf=round(point.vmaf, 2),
        estimated_bytes=trials.whole_bytes(point.size),
        sampled_share=trials.samples.share,
    )
