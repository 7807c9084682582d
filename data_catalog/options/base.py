"""What the options of all commands share: field types, `--config` files and error messages."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from data_catalog.readers.text.text import printable, read_text
from models.errors import InputError

# The panels of `--help`.
INPUTS = "More inputs"
OUTPUT = "Output"
PAPER = "The paper's variants"
RUNNING = "Running"

# Help texts that several commands have.
SOURCE_CRS = "The CRS of inputs that lack or misstate one. FILE=CRS names a single file."
HEIGHT_UNIT = "The unit of heights, if missing or wrong: m, ft, ftUS or cm. FILE=UNIT names a file."
KIND = "terrain if it is bare, surface if it has trees and roofs."
GROUND_CLASSES = "The LAS classes that are ground, such as 2,9, or none to have it filtered."
NODATA = "Values that are no heights, such as 0, or none. By default they are recognised."
SCHEDULER = "The address of a Dask scheduler to run on."


def is_remote(location: str) -> bool:
    """Whether the location is an HTTP or S3 address, and not a local path."""
    return location.lower().startswith(("https://", "http://", "s3://"))


def without_secrets(location: str) -> str:
    """An address without its password and its query, which may hold a signature."""
    if not is_remote(location):
        return location
    return re.sub(r"(?<=://)[^/@]*@|\?.*", "", location)


def _make_absolute(value: Any) -> Any:
    if not isinstance(value, str | os.PathLike) or is_remote(str(value)):
        return value
    text = re.sub(r'^"(.*)"$', r"\1", str(value))  # Windows' "Copy as path" adds quotes
    if not text.strip():
        raise ValueError("it is empty")
    if re.search(r"[\x00\b\t\n\f\r]", text) and not os.path.lexists(text):
        raise ValueError(
            "a backslash in it was read as an escape. Write it in single quotes, or with /"
        )
    expanded = os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises on ~nobody)
    return str(Path(expanded).absolute())


def is_box(area: str) -> bool:
    """Whether an area is given as numbers, and not as a file."""
    return bool(re.fullmatch(r"[-+.\d\s]*(,[-+.\deE\s]*)+", area))


def _as_area(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return value if isinstance(value, str) and is_box(value) else _make_absolute(value)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | os.PathLike | int | float) else value


def _as_entries(value: Any) -> Any:
    if isinstance(value, Mapping):
        return [f"{file}={entry}" for file, entry in value.items()]
    return _as_list(value)


_PATH_VALIDATOR = BeforeValidator(_make_absolute)
# An absolute path or an address, and a list of them for which a single one may be given.
Location = Annotated[str, _PATH_VALIDATOR]
Locations = Annotated[list[Location], BeforeValidator(_as_list)]
_AREA_VALIDATOR = BeforeValidator(_as_area)
# A location, or west,south,east,north. Python and TOML may give those as a list.
FileOrBox = Annotated[str, _AREA_VALIDATOR]
# Entries FILE=VALUE, or a plain value for all files. Python may give a dictionary.
PerFile = Annotated[list[str], BeforeValidator(_as_entries)]


def option(
    default: Any,
    description: str,
    metavar: str | None = None,
    group: str | None = None,
    **limits: Any,
) -> Any:
    """A field of an options model.

    Args:
        default: Its default, or `...` if it is required.
        description: Its help text, on the command line and in Prefect's form.
        metavar: What `--help` shows in place of its value.
        group: The panel of `--help` in which it stands.
        **limits: pydantic's constraints, such as `gt=0`.
    """
    layout: dict[str, Any] = {"metavar": metavar, "group": group}
    return Field(default, description=description, json_schema_extra=layout, **limits)


class Options(BaseModel):
    """A command's parameters. The first field is its argument, and each other one is a flag."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def checked(cls, config: str | os.PathLike[str] | None = None, **given: Any) -> Self:
        """The options in the TOML file `config`, overruled by those given that are not None.

        Raises:
            InputError: An option is missing, unknown or invalid.
        """
        stored = cls._read_config(Path(config)) if config else {}
        given = {name: value for name, value in given.items() if value is not None}
        try:
            return cls(**stored | given)
        except ValidationError as error:
            raise cls._explain(error, config, stored.keys() - given.keys()) from None

    @classmethod
    def flag(cls, name: str) -> str:
        """What the command line calls a field, such as `--max-shift` or `SCENE`."""
        if name == next(iter(cls.model_fields)):
            layout: Any = cls.model_fields[name].json_schema_extra
            return str(layout["metavar"]).removesuffix("...")
        return "--" + name.replace("_", "-")

    def without_effect(self, names: str, reason: str, condition: object = True) -> list[str]:
        """A note on each of these options that was changed, if `condition` keeps it from acting.

        `names` are those of the fields, between blanks. `reason` ends "--flag has no effect".
        """
        fields = type(self).model_fields
        changed = [name for name in names.split() if getattr(self, name) != fields[name].default]
        flags = [
            self.flag(f"no_{name}" if getattr(self, name) is False else name) for name in changed
        ]
        return [f"{flag} has no effect {reason}." for flag in flags if condition]

    def for_the_record(self) -> dict[str, Any]:
        """The options as a report states them: printable, and without passwords or signatures."""

        def cleaned(value: Any) -> Any:
            if isinstance(value, list):
                return [cleaned(item) for item in value]
            return printable(without_secrets(value)) if isinstance(value, str) else value

        return {name: cleaned(value) for name, value in self}

    @classmethod
    def _explain(cls, error: ValidationError, config: object, from_config: set[str]) -> InputError:
        # An unknown key comes first: it is often the misspelling of one that is missing.
        mistake = min(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
        if not mistake["loc"]:
            cause = mistake["msg"].removeprefix("Value error, ")
            return InputError(config or "The options", cause, "")

        name = str(mistake["loc"][0])
        subject = f"{config}, {name}" if name in from_config else cls.flag(name)
        if mistake["type"] == "extra_forbidden":
            similar = difflib.get_close_matches(name, cls.model_fields, 1)
            cure = f"Did you mean {similar[0]}?" if similar else "See --help for those there are."
            return InputError(subject, "there is no such option", cure)

        if mistake["type"] == "missing":
            cause = "it is missing"
        elif mistake["type"] in ("float_parsing", "int_parsing"):
            cause = f"{mistake['input']!r} will not do. It is not a plain number"
        else:
            cause = f"{mistake['input']!r} will not do. {mistake['msg']}"
        return InputError(subject, cause, f"It takes: {cls.model_fields[name].description}")

    @classmethod
    def _read_config(cls, path: Path) -> dict[str, Any]:
        try:
            # Text that was copied from a web page has no-break spaces, which TOML refuses.
            text = re.sub("(?<=[=\n])\xa0+|\xa0+(?= *=)", " ", read_text(path))
            table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            cure = "Write one option a line, with text in single quotes: out = 'mosaic'"
            raise InputError(path, f"this is not valid TOML ({error})", cure) from None

        values = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
        if len(values) < len(table):
            cause = "it sets one option twice, in two spellings"
            raise InputError(path, cause, "Remove one of the two lines.")
        for name, field in cls.model_fields.items():
            if name in values and _holds_paths(field.rebuild_annotation()):
                values[name] = _relative_to(path.parent, values[name])
        return values


def _holds_paths(annotation: Any) -> bool:
    metadata = getattr(annotation, "__metadata__", ())
    if _PATH_VALIDATOR in metadata or _AREA_VALIDATOR in metadata:
        return True
    return any(map(_holds_paths, getattr(annotation, "__args__", ())))


def _relative_to(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_relative_to(folder, item) for item in value]
    if isinstance(value, str) and value and not value.startswith("~") and not is_remote(value):
        return value if is_box(value) else folder / value
    return value
