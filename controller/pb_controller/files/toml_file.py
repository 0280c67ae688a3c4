"""TOML files read into pydantic models, with errors that name the file, the line and the cause.

No error shows a value, because any value may be a secret under a misspelt key.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from pb_controller.files.tables.encoding import UNDECODED, UNDECODED_CAUSE, decode
from pb_controller.files.tables.files import read_bytes
from pb_proto.errors import InputError

MAX_TOML_MB = 4

Model = TypeVar("Model", bound=BaseModel)
Key = tuple[str | int, ...]

_STATEMENT = re.compile(r"""\s*(?:(\[\[?)([\w\s."'-]+)\]\]?\s*(?:#|$)|([\w."' \t-]+)=)""")
_MOST_ERRORS = 8


@dataclass(frozen=True)
class TomlFile:
    path: Path
    text: str
    values: dict[str, Any]

    @staticmethod
    def read(path: Path) -> "TomlFile":
        text = decode(read_bytes(path, MAX_TOML_MB), path).text
        try:
            file = TomlFile(path, text, tomllib.loads(text))
            for key, value in leaves(file.values):
                if isinstance(value, str) and UNDECODED.search(value):
                    raise file.error(key, f"{dotted(key)} {UNDECODED_CAUSE}")
        except (ValueError, RecursionError) as error:
            raise _syntax_error(str(error), text, path) from None
        return file

    def error(self, key: Key, cause: str) -> InputError:
        return InputError(cause, self.path, self._line_of(key))

    def _line_of(self, key: Key) -> int | None:
        """The line that sets `key`, or else the nearest table around it."""
        table: Key = ()
        entries: dict[Key, int] = {}
        best_depth = 0
        best_line = None
        for number, line in enumerate(self.text.split("\n"), 1):
            if not (statement := _STATEMENT.match(line[:200])):
                continue
            bracket, table_name, key_name = statement.groups()
            here: Key = tuple(part.strip(" \t\"'") for part in (table_name or key_name).split("."))
            if bracket == "[[":
                entries[here] = entries.get(here, -1) + 1
                here = table = (*here, entries[here])
            elif bracket:
                table = here
            else:
                here = table + here
            depth = min(len(here), len(key))
            if here[:depth] == key[:depth] and depth > best_depth:
                best_depth = depth
                best_line = number
        return best_line


def read_toml_model(path: Path, model: type[Model]) -> Model:
    """Paths in the result are absolute; in the file they are relative to it."""
    file = TomlFile.read(Path(path))
    parsed = validate(model, file.values, file.error)
    result: Model = with_paths(parsed, lambda _, value: absolute(value, file.path.parent))
    return result


def validate(
    model: type[Model], values: Mapping[str, Any], error_at: Callable[[Key, str], InputError]
) -> Model:
    """The model, or one InputError with a line for each fault. `error_at` says where a key is."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        causes: dict[Key, list[str]] = {}
        # A misspelt key comes first: it also explains why the right one is missing.
        for problem in sorted(failure.errors(), key=lambda p: p["type"] != "extra_forbidden"):
            key = problem["loc"]
            if problem["type"] == "extra_forbidden":
                cause = f"is not a known key{suggestion(dotted(key), known_keys(model))}"
            elif problem["type"] == "missing":
                cause = "is missing"
            else:
                key = _given_part(key, values)
                cause = plain_cause(problem["msg"])
            causes.setdefault(key, []).append(cause)
    errors = [
        str(error_at(key, f"{dotted(key)} {', or '.join(dict.fromkeys(found))}".strip()))
        for key, found in list(causes.items())[:_MOST_ERRORS]
    ]
    raise InputError("\n".join(errors))


def plain_cause(message: str) -> str:
    """A pydantic message as the end of a sentence that starts with the key."""
    message = re.sub(r"a valid dictionary.*", "a table of keys", message)
    message = re.sub(r"is not a valid path.*", "should be a path in quotes", message)
    message = re.sub(r", unable to .*| after validation", "", message)
    return re.sub(r"^(Value error,|Input|String|List|Tuple|Value) ", "", message)


def suggestion(wrong: str, known: list[str]) -> str:
    """The end of a sentence that offers the nearest dotted key, also from another table."""
    wrong = re.sub(r"\[\d+\]", "", wrong[:100]).lower()
    table, _, name = wrong.rpartition(".")
    siblings = {key.rpartition(".")[2]: key for key in known if key.rpartition(".")[0] == table}
    close = (
        [key for key in known if key.replace(".", "_") == wrong.replace(".", "_")]
        or [siblings[near] for near in difflib.get_close_matches(name, siblings, cutoff=0.7)]
        or [key for key in known if key.rpartition(".")[2] == name]
        or [key for short, key in siblings.items() if name and short.startswith(name)]
        or difflib.get_close_matches(wrong, known, cutoff=0.75)
    )
    return f"; did you mean {close[0]}?" if close else ""


def known_keys(model: type[BaseModel]) -> list[str]:
    return list(key_types(model))


def key_types(model: type[BaseModel]) -> dict[str, Any]:
    """Every dotted key of a model and of the models in it, with its annotation."""
    types = {}
    for name, field in model.model_fields.items():
        types[name] = field.annotation
        for inner in _models_in(field.annotation):
            if inner is not model:
                types |= {f"{name}.{key}": kind for key, kind in key_types(inner).items()}
    return types


def dotted(key: Key) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in key).removeprefix(".")


def leaves(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, (*key, part))
    else:
        yield key, value


def with_paths(value: Any, change: Callable[[Key, Path], Any], key: Key = ()) -> Any:
    """A model with every path in it changed. Which keys count as set stays the same."""
    if isinstance(value, Path):
        return change(key, value)
    if isinstance(value, BaseModel):
        fields = {name: with_paths(inner, change, (*key, name)) for name, inner in value}
        return value.model_construct(set(value.model_fields_set), **fields)
    if isinstance(value, dict):
        return {name: with_paths(inner, change, (*key, name)) for name, inner in value.items()}
    if isinstance(value, list):
        return [with_paths(inner, change, (*key, n)) for n, inner in enumerate(value)]
    return value


def absolute(path: Path | str, folder: Path) -> Path:
    """Also for a path that starts with `~`, or that was typed on Windows."""
    text = str(path).replace("\\", "/")
    if "\0" in text:
        raise InputError(f"{text!r} cannot be the name of a file")
    return Path(os.path.normpath(folder.resolve() / os.path.expanduser(text)))  # noqa: PTH111


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    is_class = get_origin(annotation) is None and isinstance(annotation, type)
    if is_class and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _given_part(key: Key, values: Any) -> Key:
    """Without the names that pydantic adds for the branches of a union."""
    given = []
    for part in key:
        in_list = isinstance(values, list) and isinstance(part, int) and part < len(values)
        if in_list or (isinstance(values, Mapping) and part in values):
            given.append(part)
            values = values[part]
    return tuple(given)


def _syntax_error(message: str, text: str, path: Path) -> InputError:
    place = re.search(r" \(at (?:line (\d+).*|end of document)\)$", message)
    if not place:
        return InputError("is not valid TOML: a value is too long or too deeply nested", path)
    lines = text.split("\n")
    number = int(place[1] or len(text.rstrip("\n").split("\n")))
    line = lines[number - 1]
    hint = ""
    if "\\" in line:
        hint = "; write paths with / or in single quotes"
    elif "\xa0" in line:
        hint = "; the line holds a no-break space, so type its spaces again"
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = "; write numbers with a decimal point"
    elif re.search(r"""=\s*[^-+\s\d"'\[{]""", line):
        hint = '; text needs straight "quotes", and true and false are lower case'
    cause = re.sub(r"character .*", "character", message[: place.start()])
    return InputError(f"is not valid TOML: {cause}{hint}", path, number)
