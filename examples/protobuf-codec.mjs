// A codec that carries the json-rpc dialect as Protocol Buffers, with the protobufjs package.
// Parameters and results that are protobufjs messages travel as such, and arrive as such. Anything
// else, such as a subscription, travels as JSON inside the envelope.

const ENVELOPE = `
  syntax = "proto3";
  message Payload {
    // The full name of a message type, or empty for JSON.
    string type = 1;
    bytes body = 2;
  }
  message Envelope {
    optional uint32 id = 1;
    optional string method = 2;
    optional string notification = 3;
    optional bool wrapped = 4;
    Payload params = 5;
    Payload result = 6;
    Payload error = 7;
    repeated Envelope batch = 8;
    optional string key = 9;
  }
`;

const PLAIN_FIELDS = ['id', 'method', 'notification', 'wrapped', 'key'];
const PAYLOAD_FIELDS = ['params', 'result', 'error'];

/** `protobuf` is the protobufjs module, and `root` holds the application's message types. */
export function protobufCodec(protobuf, root) {
  const Envelope = protobuf.parse(ENVELOPE).root.lookupType('Envelope');

  function pack(value) {
    const type = value?.$type;
    if (type) return { type: type.fullName, body: type.encode(value).finish() };
    return { body: new TextEncoder().encode(JSON.stringify(value)) };
  }

  function unpack({ type, body }) {
    if (type) return root.lookupType(type).decode(body);
    return JSON.parse(new TextDecoder().decode(body));
  }

  function convert(source, convertPayload) {
    const present = (names) => names.filter((name) => Object.hasOwn(source, name));
    return Object.fromEntries([
      ...present(PLAIN_FIELDS).map((name) => [name, source[name]]),
      ...present(PAYLOAD_FIELDS).map((name) => [name, convertPayload(source[name])]),
    ]);
  }

  const toEnvelope = (message) => convert(message, pack);

  function fromEnvelope(envelope) {
    const message = { jsonrpc: '2.0', ...convert(envelope, unpack) };
    // The answer to an unreadable message has the id null, which is written as no id.
    return 'error' in message ? { id: null, ...message } : message;
  }

  return {
    encode(message) {
      const fields = Array.isArray(message)
        ? { batch: message.map(toEnvelope) }
        : toEnvelope(message);
      return Envelope.encode(fields).finish();
    },
    decode(bytes) {
      const envelope = Envelope.decode(bytes);
      return envelope.batch.length > 0 ? envelope.batch.map(fromEnvelope) : fromEnvelope(envelope);
    },
  };
}
