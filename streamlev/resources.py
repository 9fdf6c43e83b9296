"""Pickles from earlier releases look for `Resources` here."""

from streamlev.settings.resources import Resources

__all__ = ["Resources"]
