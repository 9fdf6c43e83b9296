"""The public interface as JSON. To record a release, run `python -m tests.support.interface`."""

import inspect
import json

import click

import streamlev
from streamlev.cli import streamlev as command

MODULES = [streamlev, streamlev.markers, streamlev.pde, streamlev.toolbox]


def public_objects():
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def parameters(function):
    """Each as `name`, `name=default` or, if it is keyword-only, `*name=default`."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        star = "*" * (parameter.kind is parameter.KEYWORD_ONLY)
        default = getattr(parameter.default, "__name__", repr(parameter.default))
        is_required = parameter.default is parameter.empty
        described.append(f"{star}{parameter.name}{'' if is_required else f'={default}'}")
    return described


def signatures():
    found = {}
    for name, value in public_objects().items():
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        found[name] = parameters(value)
        for method, function in inspect.getmembers(value, inspect.isroutine):
            if inspect.isclass(value) and not method.startswith("_"):
                found[f"{name}.{method}"] = parameters(function)
    return found


def classes():
    """Where each class is pickled from, then its bases."""
    return {
        name: [f"{base.__module__}.{base.__name__}" for base in value.__mro__]
        for name, value in public_objects().items()
        if inspect.isclass(value)
    }


def flags():
    def spelled(parameter):
        if isinstance(parameter, click.Argument):
            return [parameter.metavar]
        value = "" if parameter.is_flag else "=..." if parameter.multiple else "="
        return [f"{name}{value}" for name in parameter.opts]

    context = click.Context(command)
    return {
        verb: [text for each in command.get_command(context, verb).params for text in spelled(each)]
        for verb in command.list_commands(context)
    }


if __name__ == "__main__":
    sections = []
    for section in (signatures, classes, flags):
        rows = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in section().items())
        sections.append(f' "{section.__name__}": {{\n{rows}\n }}')
    print("{", ",\n".join(sections), "}", sep="\n")
