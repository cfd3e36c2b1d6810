"""The flags that every experiment takes. A mistake in them gets one line, and no traceback."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
from absl import app, flags, logging
from ml_collections import ConfigDict, config_flags

from experiments._support import configuration

_CONFIG_HELP = "configs/NAME.py, with :smoke for a quick run; or a run's saved config.json."


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, flags.Error) as error:
        sys.exit(f"Error: {' '.join(str(error).split())}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Earlier results are whole.")


def _name(argument: str) -> str | None:
    return argument.lstrip("-").partition("=")[0] if argument.startswith("-") else None


def define_config(name: str) -> flags.FlagHolder:
    """Loads the file that `--config` names, and defines `--config.FIELD` for each of its fields."""
    with _plain_errors():
        source, others = str(configuration.CONFIGS / f"{name}.py"), []
        arguments = iter(flags.FLAGS.read_flags_from_files(sys.argv[1:]))
        for argument in arguments:
            if _name(argument) == "config":
                source = argument.partition("=")[2] or next(arguments, "")
            else:
                others.append(argument)
        config = configuration.load(name, source)
        for flag in filter(None, map(_name, others)):
            field = flag.removeprefix("config.").partition("[")[0]
            if flag.startswith("config.") and field not in config:
                hint = configuration.suggestion(field, config) or " --help lists the fields."
                raise ValueError(f"The config of experiments.{name} has no field {field}.{hint}")
        sys.argv[1:] = others
        try:
            return config_flags.DEFINE_config_dict("config", config, _CONFIG_HELP)
        except (IndexError, KeyError, TypeError, SyntaxError) as error:
            raise ValueError(f"A field in {' '.join(others)} does not exist: {error}") from None


def _field_usage(field: str, value: object) -> str:
    names = configuration.CHOICES.get(field, ()) if isinstance(value, str) else ()
    return f"  --config.{field}={value!r}" + f"\n      One of: {', '.join(names)}" * bool(names)


def _usage(own: list[flags.FlagHolder]) -> str:
    lines = [(sys.modules["__main__"].__doc__ or "").strip(), "", "Flags:"]
    fields = []
    for holder in own:
        flag = flags.FLAGS[holder.name]
        if isinstance(flag.value, ConfigDict):
            lines.append(f"  --config=FILE\n      {_CONFIG_HELP}")
            fields = [_field_usage(key, value) for key, value in flag.value.items()]
        else:
            lines.append(f"  --{flag.name}={flag.default}\n      {flag.help}")
    heading = ["", "The config's fields, with their defaults. Put a tuple in quotes."]
    return "\n".join([*lines, *heading * bool(fields), *fields])


def _parse(arguments: list[str]) -> list[str]:
    try:
        rest = flags.FLAGS(arguments)
    except flags.UnrecognizedFlagError as error:
        hint = configuration.suggestion(error.flagname, flags.FLAGS) or " --help lists the flags."
        raise ValueError(f"There is no flag --{error.flagname}.{hint}") from None
    except (TypeError, IndexError, SyntaxError) as error:
        raise ValueError(f"A value in {' '.join(arguments[1:])} does not fit: {error}") from None
    if rest[1:]:
        raise ValueError(f"Unexpected arguments: {' '.join(rest[1:])}")
    return rest


def launch(work: Callable[[Path], None], default_directory: str, *own: flags.FlagHolder) -> None:
    """Parses the flags and calls `work` with the output directory. `--help` lists `own` too."""
    output = flags.DEFINE_string("output_dir", default_directory, "Where to write the results.")
    if {"h", "help", "helpshort"} & set(map(_name, sys.argv[1:])):
        print(_usage([*own, output]))
        return
    # The problems are small, so they run on the CPU. Workers inherit the variable, without which
    # each would reserve most of a GPU's memory.
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")

    def main(_: list[str]) -> None:
        if not flags.FLAGS["verbosity"].present:
            logging.set_verbosity(logging.WARNING)
        directory = Path(output.value).expanduser()
        work(directory)
        print(f"The figures are in {directory.resolve()}")

    with _plain_errors():
        app.run(main, flags_parser=_parse)
