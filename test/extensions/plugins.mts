import { Inbox } from '../support/events.mts';

/**
 * A plug-in that passes messages on unchanged, unless `session` overrides that. `log` collects
 * what its sessions are told, and `closes` has an item for each that was closed.
 */
export function plugin(name, bits = {}, session = {}) {
  const log = [];
  const closes = new Inbox();
  const create = (...args) => {
    log.push(args);
    return {
      generateOffer: () => ({}),
      generateResponse: () => ({}),
      activate: (parameters) => log.push([parameters]) > 0,
      processIncomingMessage: (message, callback) => callback(null, message),
      processOutgoingMessage: (message, callback) => callback(null, message),
      close: () => closes.push(name),
      ...session,
    };
  };
  return {
    name,
    type: 'permessage',
    rsv1: false,
    rsv2: false,
    rsv3: false,
    ...bits,
    createClientSession: create,
    createServerSession: create,
    log,
    closes,
  };
}

/** Appends `mark` to each message and sets `bit`, and undoes that. Callbacks go through `later`. */
export function suffix(name, bit, mark, later = (run) => run()) {
  return plugin(
    name,
    { [bit]: true },
    {
      processOutgoingMessage(message, callback) {
        const data = Buffer.concat([message.data, Buffer.from(mark)]);
        later(() => callback(null, { ...message, [bit]: true, data }));
      },
      processIncomingMessage(message, callback) {
        if (!message[bit]) return later(() => callback(null, message));
        if (`${message.data.subarray(-1)}` !== mark) return callback(new Error(`No "${mark}"`));
        later(() => callback(null, { ...message, data: message.data.subarray(0, -1) }));
      },
    },
  );
}

/** Inverts every byte in place, with no reserved bit. What it makes of text is not UTF-8. */
export function inverter() {
  const invert = (message, callback) => {
    message.data.forEach((byte, at) => {
      message.data[at] = ~byte;
    });
    callback(null, message);
  };
  return plugin('x-invert', {}, { processIncomingMessage: invert, processOutgoingMessage: invert });
}

/** Keeps each message until the test takes it from `waiting` and calls it. */
export function gate() {
  const waiting = new Inbox();
  const hold = (message, callback) => waiting.push(() => callback(null, message));
  const session = { processIncomingMessage: hold, processOutgoingMessage: hold };
  return { ...plugin('x-gate', {}, session), waiting };
}
