"""One task with two tools, as each client library runs it. The second tool needs the first one's result.

Each client loops until it has found the customer's package, and then asks for a typed answer.
"""

import asyncio
import json

import pydantic

TASK = "Where is Ann's parcel? First find her order, and then check the status of that order."
FINAL = "Give the order's number, and the city that the parcel is in."
_MOST_STEPS = 3


class Delivery(pydantic.BaseModel):
    order: int
    city: str


def _schema(name, kind):
    return {
        "type": "object",
        "properties": {name: {"type": kind}},
        "required": [name],
        "additionalProperties": False,
    }


class Shop:
    """The two tools. It records their calls in `steps`."""

    ORDER, CITY = 4817, "Tartu"

    def __init__(self):
        self.steps = []

    def find_order(self, customer: str) -> str:
        """Find the number of a customer's order."""
        self.steps.append(("find_order", customer))
        return f"The order number is {self.ORDER}."

    def order_status(self, order: int) -> str:
        """Check the status of an order, by its number."""
        self.steps.append(("order_status", order))
        return f"The parcel is in {self.CITY}."

    def tools(self, schema_field):
        schemas = {
            self.find_order: _schema("customer", "string"),
            self.order_status: _schema("order", "integer"),
        }
        return [
            {"name": function.__name__, "description": function.__doc__, schema_field: schema}
            for function, schema in schemas.items()
        ]

    def call(self, name, arguments):
        return getattr(self, name)(**json.loads(arguments) if isinstance(arguments, str) else arguments)

    def until_found(self):
        """Yields once for each further step, until the order's status has been asked for."""
        for _ in range(_MOST_STEPS):
            if "order_status" not in dict(self.steps):
                yield


def chat_completions(api, shop, stream):
    completions, messages = api.openai.chat.completions, [{"role": "user", "content": TASK}]
    tools = [{"type": "function", "function": tool | {"strict": True}} for tool in shop.tools("parameters")]

    def ask(**fields):
        fields |= {"model": api.model, "messages": messages, "tools": tools, "temperature": 0}
        if not stream:
            return completions.parse(**fields).choices[0].message
        with completions.stream(**fields) as events:
            return events.get_final_completion().choices[0].message

    for _ in shop.until_found():
        answer = ask(tool_choice="required", parallel_tool_calls=False)
        (call,) = answer.tool_calls
        result = shop.call(call.function.name, call.function.arguments)
        messages += [answer, {"role": "tool", "tool_call_id": call.id, "content": result}]
    messages.append({"role": "user", "content": FINAL})
    return ask(tool_choice="none", response_format=Delivery).parsed


def responses(api, shop, stream):
    items = [{"role": "user", "content": TASK}]
    tools = [tool | {"type": "function", "strict": True} for tool in shop.tools("parameters")]

    def ask(**fields):
        fields |= {"model": api.model, "input": items, "tools": tools, "temperature": 0}
        if not stream:
            return api.openai.responses.parse(**fields)
        with api.openai.responses.stream(**fields) as events:
            return events.get_final_response()

    for _ in shop.until_found():
        (call,) = ask(tool_choice="required", parallel_tool_calls=False).output
        result = shop.call(call.name, call.arguments)
        items += [call, {"type": "function_call_output", "call_id": call.call_id, "output": result}]
    items.append({"role": "user", "content": FINAL})
    return ask(tool_choice="none", text_format=Delivery).output_parsed


def messages(api, shop, stream):
    turns = [{"role": "user", "content": TASK}]

    def ask(**fields):
        fields |= {
            "model": api.model,
            "messages": turns,
            "tools": shop.tools("input_schema"),
            "max_tokens": 100,
        }
        if not stream:
            return api.anthropic.messages.parse(**fields, extra_body={"temperature": 0})
        with api.anthropic.messages.stream(**fields, extra_body={"temperature": 0}) as events:
            return events.get_final_message()

    for _ in shop.until_found():
        (call,) = ask(tool_choice={"type": "any", "disable_parallel_tool_use": True}).content
        result = {"type": "tool_result", "tool_use_id": call.id, "content": shop.call(call.name, call.input)}
        turns += [{"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
    turns.append({"role": "user", "content": FINAL})
    return ask(tool_choice={"type": "none"}, output_format=Delivery).parsed_output


def pydantic_ai_agent(api, shop, stream):
    """Runs the task with Pydantic AI, which uses /v1/responses and sends no telemetry by default."""
    import openai
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIResponsesModel
    from pydantic_ai.providers.openai import OpenAIProvider

    async def run():
        direct = openai.DefaultAsyncHttpxClient(trust_env=False)
        async with openai.AsyncOpenAI(base_url=f"{api.url}/v1", api_key="none", http_client=direct) as client:
            agent = Agent(
                OpenAIResponsesModel(api.model, provider=OpenAIProvider(openai_client=client)),
                tools=[shop.find_order, shop.order_status],
                output_type=Delivery,
                model_settings={"temperature": 0, "parallel_tool_calls": False},
            )
            task = f"{TASK} Then call final_result with the order and the city."
            if not stream:
                return (await agent.run(task)).output
            async with agent.run_stream(task) as result:
                return await result.get_output()

    return asyncio.run(run())


CLIENTS = {run.__name__: run for run in (chat_completions, responses, messages, pydantic_ai_agent)}
