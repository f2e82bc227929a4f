"""The formats of tool calls and reasoning, the grammars that enforce them, and their parsers."""
