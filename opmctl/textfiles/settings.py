"""Settings files: parsing, and turning what is wrong with them into a place and a mend."""

import json
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from opmctl.aliases import Json
from opmctl.errors import InputError, suggest
from opmctl.textfiles.text import read_text

Model = TypeVar("Model", bound=BaseModel)
_MAX_PROBLEMS = 8
_BACKSLASH = "A backslash has a meaning within double quotes: use / in its place, or single quotes."


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def read_toml(path: Path) -> Json:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        mend = "Text goes in straight double quotes, and numbers take a decimal point."
        if line and "\\" in text.split("\n")[int(line[1]) - 1]:
            mend = _BACKSLASH
        raise InputError(f"{path}: is not valid TOML: {error}. {mend}") from None


def named_file(settings: Path, name: str) -> Path:
    """The file that `settings` name, relative to them. Either kind of slash will do."""
    if not name.isprintable():
        raise InputError(
            f"{settings}: the path {name!r} was not read as it was typed. {_BACKSLASH}"
        )
    return settings.parent / name.replace("\\", "/")


def read_json(path: Path) -> Json:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: must hold one JSON object, in braces.")
    return content


def refuse_newer(content: Json, known: int, source: object) -> None:
    version = content.get("format_version")
    if isinstance(version, int) and version > known:
        raise InputError(
            f"{source}: has format version {version}, and this opmctl reads up to {known}. "
            "Upgrade opmctl."
        )


def validate(model: type[Model], content: object, source: object) -> Model:
    """`content` as a `model`. Letter case in keys and choices does not matter."""
    content = _respell(model, content)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the thing to mend.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        raise problems_in(source, [_explain(model, content, d) for d in details]) from None


def problems_in(source: object, problems: Sequence[str]) -> InputError:
    if len(problems) == 1:
        return InputError(f"{source}: {problems[0]}")
    lines = [f"  - {problem}" for problem in problems[:_MAX_PROBLEMS]]
    if len(problems) > _MAX_PROBLEMS:
        lines.append(f"  - and {len(problems) - _MAX_PROBLEMS} more")
    return InputError("\n".join([f"{source}: has {len(problems)} problems:", *lines]))


def _explain(model: type[BaseModel], content: Any, detail: ErrorDetails) -> str:
    *parents, last = detail["loc"] or ("",)
    if detail["type"] == "extra_forbidden":
        annotation: Any = model
        for step in parents:
            annotation = _child(annotation, step)
        mend = suggest(str(last), _fields(annotation))
        return f'{_place(content, parents)}unknown key "{last}". {mend}'
    if detail["type"] == "missing":
        return f'{_place(content, parents)}the key "{last}" is missing. Add it.'
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if detail["type"] == "list_type":
        many = isinstance(detail["input"], dict)
        message += f", so write [[{last}]]" if many else ", in square brackets"
    if not isinstance(detail["input"], dict):
        message += f" (found {repr(detail['input'])[:60]})"
    return f"{_place(content, detail['loc'])}{message}."


def _place(content: Any, steps: Sequence[str | int]) -> str:
    """Such as `coils "Bx" > limit_mA: `: an entry's name is easier to find than its number."""
    words: list[str] = []
    for step in steps:
        try:
            content = content[step]
        except (LookupError, TypeError):
            break
        if isinstance(step, int) and words:
            name = content.get("name") if isinstance(content, dict) else None
            words[-1] += f' "{name}"' if isinstance(name, str) else f" entry {step + 1}"
        else:
            words.append(str(step))
    return " > ".join(words) + ": " if words else ""


def _respell(annotation: Any, content: Any) -> Any:
    if isinstance(content, list):
        return [_respell(_child(annotation, 0), item) for item in content]
    if isinstance(content, dict):
        keys = [*_fields(annotation), *_choices(annotation)]
        respelt = {_match(key, keys): value for key, value in content.items()}
        if len(respelt) < len(content):
            return content  # one key in two spellings: let validation name the odd one
        return {key: _respell(_child(annotation, key), value) for key, value in respelt.items()}
    return _match(content, _choices(annotation)) if isinstance(content, str) else content


def _match(text: str, known: Sequence[str]) -> str:
    return next((name for name in known if name.casefold() == text.strip().casefold()), text)


def _parts(annotation: Any) -> Iterator[Any]:
    """An annotation and those nested in it, through unions, lists and dicts."""
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _fields(annotation: Any) -> dict[str, Any]:
    if get_origin(annotation) not in (list, dict):
        for part in _parts(annotation):
            if get_origin(part) is None and isinstance(part, type) and issubclass(part, BaseModel):
                return {name: field.annotation for name, field in part.model_fields.items()}
    return {}


def _choices(annotation: Any) -> list[str]:
    literals = [part for part in _parts(annotation) if get_origin(part) is Literal]
    return [choice for part in literals for choice in get_args(part) if isinstance(choice, str)]


def _child(annotation: Any, step: str | int) -> Any:
    if get_origin(annotation) in (list, dict):
        return get_args(annotation)[-1]
    return _fields(annotation).get(str(step))
