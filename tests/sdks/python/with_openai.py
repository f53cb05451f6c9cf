"""The `openai` package."""

import openai


class Base:
    Error = openai.APIStatusError

    def __init__(self, url, key):
        self.client = openai.OpenAI(base_url=f"{url}/v1", api_key=key)

    @staticmethod
    def code(error):
        return error.code

    def count(self, model, prompt):
        counted = self.client.responses.input_tokens.count(model=model, input=prompt)
        return {"input": counted.input_tokens}

    def models(self, model, _prompt):
        listed = [entry.id for entry in self.client.models.list()]
        return {"listed": listed, "found": self.client.models.retrieve(model).id}


class Chat(Base):
    def create(self, model, prompt, **options):
        messages = [{"role": "user", "content": prompt}]
        return self.client.chat.completions.create(model=model, messages=messages, **options)

    def plain(self, model, prompt):
        reply = self.create(model, prompt)
        return {"text": reply.choices[0].message.content, "output": reply.usage.completion_tokens}

    def open(self, model, prompt):
        return self.create(model, prompt, stream=True)

    def stream(self, model, prompt):
        # `choices[0]` fails on the usage chunk, which the gateway asks for and must take out.
        pieces = [chunk.choices[0].delta.content or "" for chunk in self.open(model, prompt)]
        return {"text": "".join(pieces)}


class Azure(Chat):
    def __init__(self, url, key):
        self.client = openai.AzureOpenAI(azure_endpoint=url, api_key=key, api_version="2024-10-21")


class Responses(Base):
    def plain(self, model, prompt):
        reply = self.client.responses.create(model=model, input=prompt)
        return {"text": reply.output_text, "output": reply.usage.output_tokens}

    def open(self, model, prompt):
        return self.client.responses.create(model=model, input=prompt, stream=True)

    def stream(self, model, prompt):
        with self.client.responses.stream(model=model, input=prompt) as events:
            pieces = [event.delta for event in events if event.type == "response.output_text.delta"]
            events.get_final_response()
        return {"text": "".join(pieces)}
