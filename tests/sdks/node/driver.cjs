// Carries out orders with the `openai` package: driver.cjs chat|responses GATEWAY_URL.
// It is CommonJS because `import` ignores NODE_PATH.
const readline = require("node:readline");
const { OpenAI, APIError } = require("openai");

const [name, url] = process.argv.slice(2);

const api = {
  chat: {
    create: (client, { model, prompt }, stream) =>
      client.chat.completions.create({ model, messages: [{ role: "user", content: prompt }], stream }),
    whole: (reply) => ({ text: reply.choices[0].message.content, output: reply.usage.completion_tokens }),
    // `choices[0]` fails on the usage chunk, which the gateway asks for and must take out.
    piece: (chunk) => chunk.choices[0].delta.content ?? "",
  },
  responses: {
    create: (client, { model, prompt }, stream) => client.responses.create({ model, input: prompt, stream }),
    whole: (reply) => ({ text: reply.output_text, output: reply.usage.output_tokens }),
    piece: (event) => (event.type === "response.output_text.delta" ? event.delta : ""),
  },
}[name];

let held;

const actions = {
  plain: async (client, order) => api.whole(await api.create(client, order)),
  async stream(client, order) {
    let text = "";
    for await (const chunk of await api.create(client, order, true)) text += api.piece(chunk);
    return { text };
  },
  async open(client, order) {
    held = (await api.create(client, order, true))[Symbol.asyncIterator]();
    await held.next();
    return {};
  },
  async cancel() {
    // What `break` does in a `for await` loop.
    await held.return();
    return {};
  },
  async count(client, { model, prompt }) {
    const counted = await client.responses.inputTokens.count({ model, input: prompt });
    return { input: counted.input_tokens };
  },
  async models(client, { model }) {
    const listed = [];
    for await (const entry of client.models.list()) listed.push(entry.id);
    return { listed, found: (await client.models.retrieve(model)).id };
  },
};

function describe(error) {
  if (!(error instanceof APIError && error.status)) throw error;
  const { status, code, headers } = error;
  return { error: error.constructor.name, status, code, headers: Object.fromEntries(headers) };
}

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: order.key });
    console.log(JSON.stringify(await actions[order.action](client, order).catch(describe)));
  }
}

main();
