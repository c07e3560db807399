import { AppProcess } from './app-process.mjs';

/** Runs worker.mjs. Like a queue of jobs, it gives a new process what the last left unanswered. */
export class WorkerProcess extends AppProcess {
  /** Oldest first. */
  jobs = new Set();
  counts = { published: 0, repeated: 0 };

  constructor(ledger, sabotage) {
    super('worker.mjs', ledger, sabotage);
  }

  say(topic) {
    const message = this.ledger.onSend('worker', topic);
    this.jobs.add(message);
    this.#run(message);
  }

  onStart() {
    this.counts.repeated += this.jobs.size;
    for (const message of this.jobs) this.#run(message);
  }

  async #run(message) {
    const { topic, text } = message;
    const { result, failure, isDown } = await this.ask('say', { ...topic, text });
    if (isDown) return;
    this.jobs.delete(message);
    if (failure) return this.ledger.onFailed(message, failure, false);
    this.counts.published++;
    this.ledger.onAcknowledged(message, result);
  }
}
