"""Chat templates that would lose what a client sent, if they were called in the usual way."""

import pytest

from deployments.api.prompts.chat import ChatRenderer
from deployments.api.prompts.encoder import Encoder
from deployments.api.schemas.completions import ChatCompletion
from inference.models.errors import ModelError
from inference.models.sources.resolve import small_files
from tests.support.checks import check
from tests.support.models import TEMPLATE, byte_tokenizer, random_model, save
from tests.support.real_models import SMOLLM3
from tests.support.scripts import TEMPLATES

CALL = {"id": "call_1", "function": {"name": "read", "arguments": '{"path": "ARGUMENT"}'}}
HISTORY = [
    {"role": "system", "content": "SYSTEM"},
    {"role": "user", "content": [{"type": "text", "text": "QUESTION"}]},
    {"role": "assistant", "content": "REMARK", "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "call_1", "content": "RESULT"},
    {"role": "user", "content": "AGAIN"},
]
SENT = ("SYSTEM", "QUESTION", "REMARK", "ARGUMENT", "RESULT", "AGAIN")
TOOLS = [{"function": {"name": "read", "description": "Reads /notes/thinking.md"}}]
PARTS = "{% for p in m.content | selectattr('type', 'equalto', 'text') %}{{ p.text }}{% endfor %}"
USERS_PARTS = "{% if m.role == 'user' %}" + PARTS + "{% else %}{{ m.content + '' }}{% endif %}"


def render(template, **fields):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    chat = ChatRenderer(tokenizer, Encoder(tokenizer), parse_control_tokens=False)
    return chat.render(ChatCompletion.model_validate({"messages": HISTORY} | fields))


@pytest.mark.parametrize("tools", [[], TOOLS], ids=["no tools", "tools"])
@pytest.mark.parametrize("template", [
    TEMPLATE.replace("{{ m.content }}", PARTS),
    TEMPLATE.replace("{{ m.content }}", USERS_PARTS),
    TEMPLATES["qwen"].replace("{{ m.content }}", PARTS),
    {"default": TEMPLATE, "tool_use": TEMPLATES["qwen"]},
    {"default": TEMPLATE, "tool_use": TEMPLATE, "rag": ""},
    {"tool_use": TEMPLATES["qwen"]},
    "{{ tools }}" + TEMPLATE,
], ids=["parts", "user parts", "call parts", "two", "no calls", "no default", "lists tools"])  # fmt: skip
def test_all_that_was_sent_reaches_the_prompt_once(template, tools):
    prompt = render(template, tools=tools)
    assert [prompt.count(text) for text in SENT] == [1] * len(SENT)
    assert prompt.count("Reads /notes/thinking.md") == len(tools)
    assert "'type': 'text'" not in prompt


def test_a_request_with_tools_gets_the_template_for_tools():
    templates = {"default": TEMPLATE, "tool_use": TEMPLATES["qwen"]}
    assert "[tools]" in render(templates, tools=TOOLS) and "[tool]" not in render(templates)


def test_a_template_that_lists_tools_and_teaches_no_call_is_told_how():
    prompt = render("{{ tools }}" + TEMPLATE, tools=TOOLS)
    assert "To call a tool" in prompt and "You can call these tools" not in prompt


@pytest.mark.parametrize("template", ["{{ bos_token }}[assistant]", "{{ raise_exception('No.') }}"])
def test_a_template_that_shows_no_user_text_is_refused_before_ray_starts(template, tmp_path):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    with pytest.raises(ModelError, match="chat template leaves out the user's text"):
        check({"verify.model": save(random_model(), tmp_path, tokenizer)})


def test_a_templates_variable_may_be_any_json_value():
    variables = {"sources": [{"title": "A", "score": 0.5}, None], "style": {"terse": True}}
    prompt = render(
        "{{ (sources or []) | tojson }}{{ style.terse if style }}" + TEMPLATE, chat_template_kwargs=variables
    )
    assert prompt.startswith('[{"title": "A", "score": 0.5}, null]True')


@pytest.mark.real
def test_smollm3_keeps_its_own_tools_block():
    template = (small_files(SMOLLM3) / "chat_template.jinja").read_text()
    prompt = render(template, tools=TOOLS, chat_template_kwargs={"enable_thinking": False})
    assert "### Tools" in prompt and "To call" not in prompt
    assert "Reads /notes/thinking.md" in prompt and "Reasoning Mode: /no_think" in prompt
    assert all(text in prompt for text in SENT)
