"""Divides a model's files into pieces, so that a worker fetches only the weights of its own layers.

A piece holds one layer's tensors, or the embeddings, or the files' headers. The worker puts its pieces back
together as files with holes in them, which it opens with the usual parsers. So it reads the very bytes that
the verifier reads, whatever the model's format.
"""

import hashlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from inference.models.errors import ModelError
from inference.models.gguf.file import shard_names
from inference.models.gguf.header import read_header
from inference.models.gguf.metadata import ROPE_TENSORS
from inference.models.gguf.weights import GgufWeights
from inference.models.network.network import Network
from inference.models.safetensors_file import read_tensors
from inference.models.sources.cache import cached_result
from inference.models.sources.changes import weight_files
from inference.models.tensors import LocalFile, Tensor
from inference.models.weights import Weights
from protocol.layers import Extent, ModelFiles, Piece

_READ_BYTES = 2**18


class ModelPieces:
    """The verifier's side. It describes the pieces of a range of layers, and reads them."""

    def __init__(self, network: Network, weights: Weights, config: bytes) -> None:
        self._network = network
        self._weights = weights
        self._config = config
        self._is_gguf = isinstance(weights, GgufWeights)
        self._files = [LocalFile(str(file)) for file in weight_files(weights.folder)]
        self._file_numbers = {file.name: number for number, file in enumerate(self._files)}

    def describe(self, layers: range) -> ModelFiles:
        """Describes what a worker needs for these layers. The first time, it reads them to hash them."""
        groups = [self._tensor_names(layer) for layer in layers]
        if layers.start == 0:
            groups.append([name for name, _ in self._network.embeddings])
        pieces = [self._piece(self._extent(self._weights.stored(name)) for name in names) for names in groups]
        sizes = [file.size for file in self._files]
        return ModelFiles(self._is_gguf, sizes, self._config, self._piece(self._header_extents()), pieces)

    def read(self, extents: Iterable[Extent], skip: int = 0) -> Iterator[bytes]:
        """Yields the bytes of these extents in order, except for the first `skip`."""
        for extent in extents:
            for start in range(skip, extent.size, _READ_BYTES):
                size = min(_READ_BYTES, extent.size - start)
                yield self._files[extent.file].read(extent.offset + start, size)
            skip = max(skip - extent.size, 0)

    def _tensor_names(self, layer: int) -> list[str]:
        network = self._network
        steps = network.steps[network.step_at(layer) : network.step_at(layer + 1)]
        names = [vector.name for step in steps for vector in step.vectors()]
        for name in (name for step in steps for matrix in step.matrices() for name in matrix.names):
            names.append(f"{name}.weight")
            if f"{name}.bias" in self._weights:
                names.append(f"{name}.bias")
        return names

    def _extent(self, tensor: Tensor) -> Extent:
        return Extent(self._file_numbers[tensor.source.name], tensor.offset, tensor.nbytes)

    def _header_extents(self) -> Iterator[Extent]:
        """Yields what is read to open the files: their headers, and a GGUF file's tensors of RoPE factors."""
        for number, file in enumerate(self._files):
            tensors = read_header(file).tensors if self._is_gguf else read_tensors(file)
            yield Extent(number, 0, min((tensor.offset for tensor in tensors), default=file.size))
            yield from (self._extent(tensor) for tensor in tensors if tensor.name in ROPE_TENSORS)

    def _piece(self, extents: Iterable[Extent]) -> Piece:
        in_order = sorted(set(extents), key=lambda extent: (extent.file, extent.offset))

        def digest() -> str:
            hashed = hashlib.sha256()
            for data in self.read(in_order):
                hashed.update(data)
            return hashed.hexdigest()

        return Piece(cached_result("pieces", f"{self._weights.identity} {in_order}", digest), in_order)


class _FileWithHoles:
    """One of the model's files, as far as a worker's pieces cover it."""

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.size = size
        self._starts: list[int] = []
        self._places: list[tuple[int, LocalFile, int]] = []  # Each extent's end, piece, and offset there.

    def add(self, extent: Extent, piece: LocalFile, offset: int) -> None:
        index = bisect_right(self._starts, extent.offset)
        self._starts.insert(index, extent.offset)
        self._places.insert(index, (extent.offset + extent.size, piece, offset))

    def has(self, offset: int) -> bool:
        index = bisect_right(self._starts, offset) - 1
        return index >= 0 and offset < self._places[index][0]

    def read(self, offset: int, size: int) -> bytes:
        """Reads up to the end of one extent. Only a header's parser, which reads ahead, asks for more."""
        if not self.has(offset):
            raise ModelError(f"The server did not send the bytes at {offset:,} of {self.name}.")
        index = bisect_right(self._starts, offset) - 1
        end, piece, piece_offset = self._places[index]
        return piece.read(piece_offset + offset - self._starts[index], min(size, end - offset))


def open_pieces(files: ModelFiles, paths: Mapping[str, Path], tied: bool) -> Weights:
    """The worker's side. Returns the weights in the pieces, which are at `paths` by their digests."""
    # No such folder exists. For the cache of packed weights, its place names the model, and its own name
    # follows the pieces' content.
    folder = paths[files.headers.digest] / hashlib.sha256(repr(files).encode()).hexdigest()
    names = shard_names(f"{folder}/model-00001-of-{len(files.sizes):05}.gguf")
    sources = [_FileWithHoles(name, size) for name, size in zip(names, files.sizes, strict=True)]
    for piece in (files.headers, *files.pieces):
        local = LocalFile(str(paths[piece.digest]))
        offset = 0
        for extent in piece.extents:
            sources[extent.file].add(extent, local, offset)
            offset += extent.size
    if files.is_gguf:
        return GgufWeights(Path(names[0]), dict(zip(names, sources, strict=True)).__getitem__)
    # Two files may both have a tensor. The copy that was sent is listed last, and so is the one that is used.
    listed = [(source.has(tensor.offset), tensor) for source in sources for tensor in read_tensors(source)]
    return Weights(folder, tied, [tensor for _, tensor in sorted(listed, key=lambda entry: entry[0])])
