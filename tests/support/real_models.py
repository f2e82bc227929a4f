"""Finds GGUF files of trained models. Run as a program, it makes those that come from the hub."""

from inference.models.sources.cache import cached
from inference.models.sources.resolve import weights_path

# These are a verify model and its draft, which llama.cpp converts to Q4_K_M.
SMOLLM2 = tuple(f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("1.7B", "135M"))
SMOLLM3 = "HuggingFaceTB/SmolLM3-3B"
# llama.cpp's source has these tokenizers, without weights.
VOCABULARIES = [
    f"ggml-vocab-{name}.gguf" for name in ("qwen2", "llama-bpe", "llama-spm", "gemma-4", "phi-3", "refact")
]


def file_of(name):
    """Returns the GGUF file of one of the VOCABULARIES, or of a checkpoint on the hub."""
    from benchmarks.llama_cpp import SOURCE, converted

    return SOURCE / "models" / name if name in VOCABULARIES else converted(name)


def smollm3_on_a_fixed_day():
    """Returns a folder with SmolLM3. Its own template writes today's date, which changes the answers."""

    def link(folder):
        for file in weights_path(SMOLLM3).iterdir():
            if file.name == "chat_template.jinja":
                text = file.read_text().replace('strftime_now("%d %B %Y")', '"02 January 2027"')
                assert "strftime_now" not in text
                (folder / file.name).write_text(text)
            else:
                (folder / file.name).symlink_to(file)

    return str(cached("tests/SmolLM3-3B", link))


if __name__ == "__main__":
    for checkpoint in SMOLLM2:
        print(file_of(checkpoint))
    print(smollm3_on_a_fixed_day())
