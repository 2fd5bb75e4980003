"""Makes the `run` of a `Simulation` from an executable and the user's own input deck."""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parlss.core.errors import ComputationError, InputError, describe
from parlss.core.values import positive
from parlss.runtime.commands import last_words, require_scratch, run_command, words_of

# A name, and perhaps the indices of one entry. Other double braces, as in C, are left alone.
PLACEHOLDER = re.compile(rb"\{\{\s*([A-Za-z_\x80-\xff][\w\x80-\xff]*)(?:\[([\d, ]+)\])?\s*\}\}")


def program(
    command: Sequence[str | os.PathLike[str]],
    inputs: Sequence[str | os.PathLike[str]] | str | os.PathLike[str],
    read: Callable[[Path], Any],
    timeout: float | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> "Program":
    """The `run` of a `Simulation` that starts `command`, with no shell, in a new directory.

    Each file of `inputs` is copied there. In those and in the command, {{name}} is replaced by a
    parameter's value, {{seed}} by the seed and {{time}} by the run's length. `read(directory)`
    returns the series. `timeout` is in seconds per run. The directories are made under `scratch`,
    and only a failed run's is kept.
    """
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [Path(os.path.abspath(path)) for path in listed]
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        raise InputError("two of the inputs have the same name, and would be one file; rename one")
    if not callable(read):
        raise InputError(f"read must be a function of the run's directory, not {read!r}")
    require_scratch(scratch)
    return Program(
        words=tuple(words_of(command, names)),
        inputs={path: _template(path) for path in paths},
        read=read,
        timeout=None if timeout is None else positive("timeout", timeout),
        scratch=scratch and os.path.abspath(scratch),
    )


def _template(path: Path) -> bytes | None:
    """Give the text of a file that has placeholders, and None for anything that is only copied."""
    try:
        text = b"" if path.is_dir() else path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the input {path}: {error.strerror}") from None
    return text if b"\0" not in text and PLACEHOLDER.search(text) else None


@dataclass(frozen=True)
class Program:
    words: tuple[str, ...]
    inputs: dict[Path, bytes | None]
    read: Callable[[Path], Any]
    timeout: float | None
    scratch: Any

    @property
    def placeholders(self) -> set[str]:
        texts = [*filter(None, self.inputs.values()), *map(os.fsencode, self.words)]
        return {os.fsdecode(match[1]) for text in texts for match in PLACEHOLDER.finditer(text)}

    def fingerprint(self) -> str:
        """Give a text that changes with the command's arguments and with any input."""
        digest = hashlib.sha256(repr((Path(self.words[0]).name, self.words[1:])).encode())
        for path, template in self.inputs.items():
            for file in sorted(x for x in (path, *path.rglob("*")) if x.is_file()):
                digest.update(hashlib.sha256(template or file.read_bytes()).digest())
        return digest.hexdigest()

    def __call__(self, p: Any, seed: int, time: float | None = None) -> Any:
        with self.running(p, seed, time) as series:
            return series

    @contextlib.contextmanager
    def running(self, p: Any, seed: int, time: float | None) -> Iterator[Any]:
        """Run the program, and give what it wrote. An error in the body, too, keeps its files."""

        def filled(text: bytes) -> bytes:
            return PLACEHOLDER.sub(lambda match: _numbers(match, p, seed, time), text)

        words = [os.fsdecode(filled(os.fsencode(word))) for word in self.words]
        texts = {path: template and filled(template) for path, template in self.inputs.items()}
        folder = Path(tempfile.mkdtemp(prefix="parlss-", dir=self.scratch))
        kept = f"its directory is kept as {folder}"
        try:
            for path, text in texts.items():
                _copy(path, text, folder / path.name)
            run_command(words, folder, self.timeout)
        except (OSError, ValueError) as error:
            said = f"; {last_words(folder)}" if (folder / "stderr").exists() else ""
            raise ComputationError(f"{Path(words[0]).name} {error}; {kept}{said}") from None
        try:
            series = self.read(folder)
        except Exception as error:
            raise ComputationError(f"reading its output raised {describe(error)}; {kept}") from None
        try:
            yield series
        except (ComputationError, InputError) as error:
            raise type(error)(f"{error}; {kept}") from None
        shutil.rmtree(folder, ignore_errors=True)


def _copy(path: Path, text: bytes | None, target: Path) -> None:
    if path.is_dir():
        shutil.copytree(path, target)
    elif text is None:
        shutil.copy(path, target)
    else:
        target.write_bytes(text)
        with contextlib.suppress(FileNotFoundError):  # a worker may not see the original
            shutil.copymode(path, target)


def _numbers(match: re.Match[bytes], p: Any, seed: int, time: float | None) -> bytes:
    """Write a placeholder's numbers, with spaces between. A whole one has no decimal point."""
    name = os.fsdecode(match[1])
    try:
        value = {"seed": seed, "time": time}[name] if name in ("seed", "time") else p[name]
        index = tuple(map(int, match[2].split(b","))) if match[2] else ()
        numbers = np.ravel(np.asarray(value)[index]).tolist()
        words = [str(int(x)) if x == int(x) and abs(x) < 2**53 else repr(x) for x in numbers]
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{os.fsdecode(match[0])} stands for no number; a placeholder names a parameter, one "
            "of its entries, the seed or the time"
        ) from None
    return " ".join(words).encode()
