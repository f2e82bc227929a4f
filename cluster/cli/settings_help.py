"""The part of `tandem serve --help` that lists the settings."""

from typing import Any

from typer.core import TyperCommand

from cluster.cli.output import print_table, results

COMMON_SETTINGS = {
    "verify.dtype=int4": "Round the weights to four bits, which is faster and takes less memory.",
    "verify.kv_memory_mb=2048": "Set the size of the KV cache, which limits the context.",
    "verify.engine=vllm": "Run a model that the built-in engine lacks.",
    "limits.context=8192": "Shorten the context.",
    "embedding.model=MODEL": "Serve /v1/embeddings.",
    "reranking.model=MODEL": "Serve /v1/rerank.",
    "api_keys_file=FILE": "Take API keys from a file with NAME=KEY on each line, and follow its changes.",
    "aliases=NAME,NAME": "Answer to further model names.",
    "log.dir=FOLDER": "Keep the logs in files.",
    "config=FILE": "Read settings from a YAML file.",
}


class WithSettings(TyperCommand):
    """A command whose help also lists the settings. Only the help pays for importing them."""

    def format_help(self, context: Any, formatter: Any) -> None:
        super().format_help(context, formatter)
        from cluster.settings.loader import defaults

        print_table(COMMON_SETTINGS.items(), "common settings", "")
        results.print(
            "\nAll settings, with any default. TANDEM_VERIFY__DTYPE sets verify.dtype, and so on.\n"
        )
        by_section: dict[str, list[str]] = {}
        for key, default in defaults().items():
            shown = key if default in (None, [], {}) else f"{key}={str(default).lower()}"
            by_section.setdefault(key.rpartition(".")[0], []).append(shown)
        for settings in by_section.values():
            results.print("  ".join(settings), end="\n\n")
