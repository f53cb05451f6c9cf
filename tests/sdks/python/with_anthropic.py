"""The `anthropic` package."""

import anthropic


def request(model, prompt):
    return {"model": model, "messages": [{"role": "user", "content": prompt}]}


class Messages:
    Error = anthropic.APIStatusError

    def __init__(self, url, key):
        self.client = anthropic.Anthropic(base_url=url, api_key=key)

    @staticmethod
    def code(error):
        return error.body["error"]["code"]

    def plain(self, model, prompt):
        reply = self.client.messages.create(**request(model, prompt), max_tokens=100)
        return {"text": reply.content[0].text, "output": reply.usage.output_tokens}

    def open(self, model, prompt):
        return self.client.messages.create(**request(model, prompt), max_tokens=100, stream=True)

    def stream(self, model, prompt):
        with self.client.messages.stream(**request(model, prompt), max_tokens=100) as events:
            return {"text": "".join(events.text_stream)}

    def count(self, model, prompt):
        return {"input": self.client.messages.count_tokens(**request(model, prompt)).input_tokens}

    def models(self, model, _prompt):
        listed = [entry.id for entry in self.client.models.list()]
        return {"listed": listed, "found": self.client.models.retrieve(model).id}
