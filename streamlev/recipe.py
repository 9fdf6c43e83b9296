"""Pickles from earlier releases look for `Recipe` here."""

from streamlev.settings.recipe import Recipe

__all__ = ["Recipe"]
