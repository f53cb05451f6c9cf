"""The `google-genai` package."""

from google import genai
from google.genai import errors


class Gemini:
    Error = errors.APIError

    def __init__(self, url, key):
        self.client = genai.Client(api_key=key, http_options={"base_url": url})

    @staticmethod
    def code(error):
        details = error.details["error"]["details"]
        return next(detail["reason"] for detail in details if "reason" in detail)

    def plain(self, model, prompt):
        reply = self.client.models.generate_content(model=model, contents=prompt)
        return {"text": reply.text, "output": reply.usage_metadata.candidates_token_count}

    def open(self, model, prompt):
        return self.client.models.generate_content_stream(model=model, contents=prompt)

    def stream(self, model, prompt):
        return {"text": "".join(chunk.text for chunk in self.open(model, prompt))}

    def count(self, model, prompt):
        return {"input": self.client.models.count_tokens(model=model, contents=prompt).total_tokens}

    def models(self, model, _prompt):
        listed = [entry.name.removeprefix("models/") for entry in self.client.models.list()]
        found = self.client.models.get(model=model).name.removeprefix("models/")
        return {"listed": listed, "found": found}
