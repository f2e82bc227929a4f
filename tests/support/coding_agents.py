"""Real coding agents, set up as the manual says. Each reads a file, edits it and reports.

As a program, this module runs one agent against the real gateway, controller and stages. The model's tokens
are scripted.

    python -m tests.support.coding_agents AGENT FOLDER
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import anthropic

from tests.support.scripts import replying_server
from tests.support.shared import ROOT

PROGRAMS = Path(sys.prefix) / "agents" / "node_modules" / ".bin"
TASK = "Read greeting.txt, and then replace Hello with Goodbye in it."
BEFORE, AFTER, REPORT = "Hello, garçon!\n", "Goodbye, garçon!\n", "I have changed the greeting."
_SYSTEM = "Call one tool at a time. When the work is done, say so in words."
_MOST_STEPS = 5


def _from_the_manual(language, api):
    """Returns the manual's configuration in `language`, pointed at the test's server."""
    text = re.search(rf"```{language}\n(.*?)```", (ROOT / "docs/agents.md").read_text(), re.DOTALL)[1]
    return text.replace("http://localhost:8000", api.url).replace("MODEL", api.model)


def _run(command, folder):
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder.parent)}
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True, "timeout": 300}
    return subprocess.run(command, cwd=folder, env=environment, check=True, **options).stdout


def codex(api, folder):
    (folder.parent / ".codex").mkdir()
    (folder.parent / ".codex/config.toml").write_text(_from_the_manual("toml", api))
    return _run(
        [PROGRAMS / "codex", "exec", "--skip-git-repo-check", "--sandbox=danger-full-access", TASK], folder
    )


def opencode(api, folder):
    (folder / "opencode.json").write_text(_from_the_manual("json", api))
    return _run([PROGRAMS / "opencode", "run", TASK], folder)


def _file_tools(folder):
    """Returns two tools by their names. The second works only once the file has been read, as agents' do."""
    read_paths = set()

    @anthropic.beta_tool
    def read_file(path: str) -> str:
        """Read a file."""
        read_paths.add(path)
        return (folder / Path(path).name).read_text()

    @anthropic.beta_tool
    def replace_in_file(path: str, old: str, new: str) -> str:
        """Replace some text in a file."""
        if path not in read_paths:
            return "Nothing was replaced. Read the file first."
        (folder / Path(path).name).write_text(read_file(path).replace(old, new))
        return "The text was replaced."

    return {tool.name: tool for tool in (read_file, replace_in_file)}


def chat_loop(api, folder):
    """Runs the same tools as `tool_runner` through the `openai` client."""
    tools = _file_tools(folder)
    functions = [
        {"name": name, "description": tool.description, "parameters": tool.input_schema}
        for name, tool in tools.items()
    ]
    messages = [{"role": "system", "content": _SYSTEM}, {"role": "user", "content": TASK}]
    for _ in range(_MOST_STEPS):
        answer = api.openai.chat.completions.create(
            model=api.model,
            messages=messages,
            tools=[{"type": "function", "function": function} for function in functions],
            temperature=0,
            max_tokens=200,
            reasoning_effort="none",
        ).choices[0]
        if not answer.message.tool_calls:
            break
        messages.append(answer.message)
        for call in answer.message.tool_calls:
            result = tools[call.function.name].call(json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result})
    return answer.message.content


def tool_runner(api, folder):
    runner = api.anthropic.beta.messages.tool_runner(
        model=api.model,
        max_tokens=200,
        max_iterations=_MOST_STEPS,
        system=_SYSTEM,
        messages=[{"role": "user", "content": TASK}],
        tools=list(_file_tools(folder).values()),
        extra_body={"temperature": 0},
    )
    return "".join(block.text for block in runner.until_done().content)  # It may be empty.


CALLS = {
    codex: [
        ("exec_command", {"cmd": "cat greeting.txt"}),
        ("exec_command", {"cmd": "sed -i s/Hello/Goodbye/ greeting.txt"}),
    ],
    opencode: [
        ("read", {"filePath": "greeting.txt", "limit": 5}),
        ("edit", {"newString": "Goodbye", "oldString": "Hello", "filePath": "greeting.txt"}),
    ],
    tool_runner: [
        ("read_file", {"path": "greeting.txt"}),
        ("replace_in_file", {"path": "greeting.txt", "old": "Hello", "new": "Goodbye"}),
    ],
}


def main(name, folder):
    (agent,) = (candidate for candidate in CALLS if candidate.__name__ == name)

    def reply(prompt):
        """Reads the file first, and then edits it with a bare call, as small models write them."""
        if "[tools]" not in prompt:
            return "A title"
        results = prompt.rpartition(TASK)[2].split("[tool]")[1:]
        if len(results) > 1 or (results and BEFORE.strip() not in results[0]):
            return REPORT
        call = json.dumps(dict(zip(("name", "arguments"), CALLS[agent][len(results)], strict=True)))
        return f"```json\n{call}\n```" if results else f"<tool_call>\n{call}\n</tool_call>"

    with replying_server(reply) as api:
        print(agent(api, Path(folder)))


if __name__ == "__main__":
    main(*sys.argv[1:])
