"""The errors for a weights file whose download is incomplete."""

from inference.models.errors import ModelError

_LFS_POINTER = b"version https://git-lfs"


def incomplete(file: object, evidence: str, remedy: str = "Download it again") -> ModelError:
    return ModelError(f"The download of {file} is incomplete: {evidence}. {remedy}.")


def refuse_lfs_pointer(file: object, first_bytes: bytes) -> None:
    if first_bytes.startswith(_LFS_POINTER):
        raise incomplete(file, "it is a Git LFS pointer, not the weights", "Run `git lfs pull`")
