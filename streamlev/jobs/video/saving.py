"""Whether a video's output is small enough, beside its source, to be worth having."""

from dataclasses import dataclass

from streamlev.settings.options import format_bytes

# An estimate from samples is trusted to within this factor.
_ESTIMATE_ERROR = 1.5
# Containers' headers differ by this much, which says nothing about the video.
_HEADER_BYTES = 4096


class NotWorthWriting(Exception):  # noqa: N818 (it is no error)
    """Unwinds a job so that its output is discarded. The message gives the reason."""


@dataclass(frozen=True)
class Saving:
    source_bytes: int | None
    least_percent: float | None

    def check_estimate(self, video_bytes: int | None) -> None:
        """Give up before encoding, if the video stream alone is sure to be too large."""
        if video_bytes and not self._is_enough(video_bytes / _ESTIMATE_ERROR):
            raise NotWorthWriting(self._shortfall(f"about {format_bytes(video_bytes)}"))

    def check_result(self, output_bytes: int) -> None:
        if not self._is_enough(output_bytes):
            raise NotWorthWriting(self._shortfall(format_bytes(output_bytes)))

    def warnings(self, output_bytes: int) -> list[str]:
        """For a lossy encode of a lossy source, where a larger file is also a worse one."""
        if not self.source_bytes or output_bytes <= self.source_bytes + _HEADER_BYTES:
            return []
        return [
            f"the output ({format_bytes(output_bytes)}) is larger than the input"
            f" ({format_bytes(self.source_bytes)}); give a higher --crf, or --min-saving to write"
            " nothing in such a case"
        ]

    def _is_enough(self, size: float) -> bool:
        if self.least_percent is None or not self.source_bytes:
            return True
        return size <= self.source_bytes * (1 - self.least_percent / 100)

    def _shortfall(self, size: str) -> str:
        return (
            f"it would take {size}, and the input has {format_bytes(self.source_bytes or 0)},"
            f" so it misses --min-saving {self.least_percent:g}"
        )
