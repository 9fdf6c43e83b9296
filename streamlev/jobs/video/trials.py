"""Trial encodes of a video's samples, for any recipe at any CRF."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import IO

import av

from streamlev.arrays import Planes
from streamlev.engine.memory import BASELINE, machine_memory, thread_count
from streamlev.errors import StreamlevError
from streamlev.jobs.frames import simplify_frames
from streamlev.jobs.video.strength import Candidate
from streamlev.media.video.encode.configure import fit_encoder
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.planes import weave
from streamlev.metrics.quality import VMAF, vmaf
from streamlev.metrics.samples import Samples, StoredSample, sample_file
from streamlev.metrics.trial import Score, for_crops, try_encoding, vmaf_interval
from streamlev.progress import Progress
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources


@dataclass
class TrialCounter:
    """Counts trial encodes for a progress bar. `expected` grows if it needs more."""

    progress: Progress
    stage: str
    expected: int
    done: int = 0

    def add(self, finished: int, left: int) -> None:
        self.done += finished
        self.expected = max(self.expected, self.done + left)
        self.progress(self.stage, self.done, self.expected, "trials")


class Trials:
    """Each trial runs on one thread, so its score does not depend on the number of workers."""

    def __init__(
        self,
        samples: Samples,
        settings: EncoderSettings,
        vmaf_model: str | None,
        resources: Resources,
        counter: TrialCounter,
    ) -> None:
        self.samples, self._model, self._counter = samples, vmaf_model, counter
        self.codec = settings.codec
        # Half of the memory is for the encoders, and half for leveling and scoring.
        room = (int(resources.memory or machine_memory()) - BASELINE) // 2
        self._settings, held = fit_encoder(for_crops(settings, samples.layout), room, 1)
        self.at_once = max(min(thread_count(resources), room // held), 1)
        memory = resources.memory and BASELINE + room // self.at_once
        self._resources = replace(resources, workers=1, scheduler=None, memory=memory)
        self._references: dict[StoredSample, StoredSample] = {}

    @contextmanager
    def against_denoised(self) -> Iterator[None]:
        """Score against the denoised samples. The source itself would reward keeping its noise."""
        with ExitStack() as files, ThreadPoolExecutor(self.at_once) as pool:
            parts, scratch = self.samples.parts, self._resources.scratch
            opened = [files.enter_context(sample_file(scratch)) for _ in parts]
            self._references = dict(
                zip(parts, pool.map(self._denoised, parts, opened), strict=True)
            )
            yield
            self._references = {}

    def vmaf_of_denoised(self) -> float:
        """The score that removing the noise leaves, against the source and with no encoder."""
        layout = self.samples.layout
        with self.against_denoised():
            pairs = (
                (weave(denoised, layout)[0], weave(source, layout)[0])
                for part in self.samples.parts
                for denoised, source in zip(self._references[part], part, strict=True)
            )
            return vmaf(pairs, layout, 1, VMAF)

    def _denoised(self, sample: StoredSample, file: IO[bytes]) -> StoredSample:
        recipe, depth = Recipe(preset="denoise"), self.samples.layout.depth
        stream = simplify_frames(sample, recipe, depth=depth, resources=self._resources)
        with closing(stream):
            return StoredSample(file, stream, sample.start)

    def score(self, attempts: Sequence[tuple[Candidate, float]]) -> list[Score]:
        """The sum over all samples, for each candidate and CRF."""
        pool, parts = ThreadPoolExecutor(self.at_once), self.samples.parts
        try:
            running = [[pool.submit(self._try, *each, part) for part in parts] for each in attempts]
            self._counter.add(0, len(running))
            scores = []
            for futures in running:
                scores.append(sum((future.result() for future in futures), Score()))
                self._counter.add(1, len(running) - len(scores))
            return scores
        except av.FFmpegError as error:
            raise StreamlevError(f"a trial encode failed: {error.strerror}") from error
        finally:
            pool.shutdown(cancel_futures=True)

    def resolved(self, candidate: Candidate, crf: float) -> Recipe:
        """The recipe that `video` would use at this CRF."""
        options = {**self._settings.options, "crf": str(crf)}
        return candidate.for_encoder(replace(self._settings, options=options))

    def whole_bytes(self, size: float) -> int | None:
        """The video stream's size, if the samples take `size` bytes."""
        return round(size / self.samples.share) if self.samples.share else None

    def _try(self, candidate: Candidate, crf: float, sample: StoredSample) -> Score:
        layout, recipe = self.samples.layout, self.resolved(candidate, crf)
        with ExitStack() as stack:
            frames: Iterable[Planes] = sample
            if recipe.max_error != 0:
                stream = simplify_frames(
                    frames, recipe, depth=layout.depth, resources=self._resources
                )
                frames = stack.enter_context(closing(stream))
            return try_encoding(
                frames,
                self._references.get(sample, sample),
                self._settings,
                crf,
                out_of=self.samples.total_frames or 0,
                vmaf_every=vmaf_interval(sample, layout),
                model=self._model,
            )
