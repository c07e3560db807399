// A subject that stays up with its connections open, and works only for the slices it is given.

import { stepsIn } from '../programs/logic.mjs';
import { startGenerator, startServer, startSubject } from './launch.mjs';
import { TLS_FILES } from './paths.mjs';
import { Group } from './processes.mjs';
import { NO_THREADS, SUBJECTS } from './subjects.mjs';

// Each of these gives the subject, the child that measures a slice, and the processes to freeze.

async function throughput(start, trial, settings) {
  const { child, address } = await startServer(start, trial, settings);
  const meter = startGenerator(start, trial, { ...address, sliced: true });
  await meter.receive(60);
  return { subject: child, meter, pids: [address.pid] };
}

// In these two, the server adds figures of its own to those of the generator.

let steps;

async function ticks(start, trial) {
  steps ??= stepsIn(trial.workload.logicMillis);
  const { subject, meter, pids } = await throughput(start, trial, { steps });
  const request = async (...args) => ({
    ...(await meter.request(...args)),
    ...(await subject.request()),
  });
  return { subject, meter: { request }, pids };
}

async function stalls(start, trial) {
  const { subject, meter, pids } = await throughput(start, trial, { watchesStalls: true });
  async function request(...args) {
    await subject.request();
    return { ...(await meter.request(...args)), ...(await subject.request()) };
  }
  return { subject, meter: { request }, pids };
}

/**
 * The subject is the client, and a server takes the generator's place. That server is fleetws for
 * every subject, since the others cannot saturate the fastest client.
 */
async function client(start, trial) {
  const server = await startServer(start, {
    ...trial,
    subject: SUBJECTS[NO_THREADS],
    cores: { subject: trial.cores.load },
    wrap: [],
    nodeFlags: [],
  });
  const settings = { ...trial.workload.load, port: server.address.port, ca: TLS_FILES.certFile };
  const { child, address } = await startSubject(start, trial, 'client', settings);
  return { subject: child, meter: child, pids: [server.address.pid, address.pid] };
}

const KINDS = { throughput, ticks, stalls, client };

export const isSliced = (workload) => Object.hasOwn(KINDS, workload.trial);

/**
 * Between slices the subject is frozen. Its timers, compiler and collector then cannot disturb
 * another's slice, and cannot do their work where it would not be counted.
 */
export class SlicedSubject {
  #trial;
  #group = new Group();
  #parts;

  constructor(trial) {
    this.#trial = trial;
  }

  /** The first slice starts the processes. A failure ends them. */
  async run(seconds) {
    try {
      this.#parts ??= await KINDS[this.#trial.workload.trial](this.#group.start, this.#trial);
      this.#signal('SIGCONT');
      const figures = await this.#parts.meter.request(seconds, seconds + 60);
      this.#signal('SIGSTOP');
      return figures;
    } catch (error) {
      await this.stop();
      throw this.#group.explain(error);
    }
  }

  async stop() {
    const subject = this.#parts?.subject;
    this.#signal('SIGCONT');
    this.#parts = undefined;
    // First, so that its profile does not end with the loss of all its connections.
    await subject?.stop();
    await this.#group.stop();
  }

  #signal(name) {
    for (const pid of this.#parts?.pids ?? []) {
      try {
        process.kill(pid, name);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
    }
  }
}
