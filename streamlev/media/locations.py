"""Paths and URLs alike."""

from typing import Any

from streamlev.errors import InputError, import_extra


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def filesystem(location: str) -> Any:
    """The fsspec file system of a path or URL. It caches no listing, as workers write too."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file")
    if location.startswith("s3://"):
        import_extra("s3fs", "s3", location)
    try:
        return fsspec.url_to_fs(location, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}") from error
