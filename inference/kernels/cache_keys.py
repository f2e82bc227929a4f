"""Names the cache's folders of compiled kernels. It imports no compiler, so that any process can ask.

numba's own cache watches only the file that defines a function, so it would serve stale code after a change
to a file that the function calls into. These folders are named by the source text of a whole subsystem.
"""

import hashlib
from importlib.metadata import version
from pathlib import Path

from inference.models.sources.cache_index import NO_MODEL, Use, cache_root, keep

_PACKAGE = Path(__file__).parents[1]


def _source_files(*patterns: str) -> list[Path]:
    return [file for pattern in ("kernels/*.py", *patterns) for file in sorted(_PACKAGE.glob(pattern))]


def _folder(files: list[Path]) -> str:
    """Returns the folder, relative to the cache's root, for the kernels that are built from these files."""
    content = b"".join([version("numba").encode(), *map(Path.read_bytes, files)])
    return f"kernels/{hashlib.sha256(content).hexdigest()[:16]}"


# There are two subsystems: the CPU engine, and the rest of a stage (input batch, sampler, drafter and
# verifier). Each list has the files that define its kernels, and the files that those take constants from.
_ENGINE_SOURCES = _source_files("engines/cpu/**/*.py", "engines/interface.py", "models/network/steps.py")
_STAGE_SOURCES = _source_files(
    "cache/*.py",
    "sampler/*.py",
    "drafter/*.py",
    "verifier/*.py",
    "engines/batch.py",
    "*/cuda/inputs.py",
    "*/vllm/v1_runner.py",
)
ENGINE_KERNELS = _folder(_ENGINE_SOURCES)
STAGE_KERNELS = _folder(_STAGE_SOURCES)


def folder_for(source_file: Path) -> str:
    """Returns the folder for the kernels that a file defines."""
    return STAGE_KERNELS if source_file in _STAGE_SOURCES else ENGINE_KERNELS


def keep_kernels() -> None:
    """Records that this install uses these folders. An upgrade of the install thus prunes the old ones."""
    folders = (ENGINE_KERNELS, STAGE_KERNELS)
    keep(
        Use(NO_MODEL, "kernels", str(_PACKAGE)), " ".join(folders), *(cache_root() / name for name in folders)
    )
