// The chaos run: topics and logins on real servers and a real Redis, under faults, on loopback. Not for Windows.
import { parseArgs } from 'node:util';
import { Chance } from './chance.mjs';
import { FAULT_NAMES, HARMLESS, LAST_UNHEARD, LOSSY } from './faults.mjs';
import { Fleet } from './fleet.mjs';
import { OF_LOGINS } from './login-faults.mjs';
import { SABOTAGES, sabotage } from './sabotage.mjs';

const USAGE = `Usage: npm run chaos -- [--seconds 600] [--seed 1] [--servers 3] [--clients 40] [--rate 50]
                        [--faults a,b] [--sabotage name]

It needs redis-server. It runs for --seconds, and at least until each fault has happened once.
--seed fixes the faults and their timing, but not how the processes interleave.
--rate is in the clients' messages a second. The worker's and the erasures follow it.
--faults chooses among: ${FAULT_NAMES.join(', ')}
--sabotage breaks the package, to show that the run fails then. It stops at the first failure:
  ${Object.keys(SABOTAGES).join(', ')}`;

const CHECKS = {
  hole: 'between gaps, all clients get one order, and skip only what may have been erased',
  doubled: 'nothing comes twice, unless Redis lost its key',
  position: 'a position stands for one message',
  missed: 'nothing acknowledged is missed without a gap or a close',
  'needless gap': 'each gap has a loss or a trimmed history behind it, never an erasure',
  erased: 'no later replay or history() gets an erased message, unless Redis lost the erasure',
  order: "a sender's calls keep their order",
  lost: 'each call is acknowledged, unless Redis stays away',
  leak: 'nobody gets a message after losing the right to it',
  silent: 'a login or a right that is lost ends with an event',
  flicker: 'a renewal or a quick reconnect shows no leave',
  presence: 'the lists of members end up right',
  error: 'nothing else goes wrong',
};

function readSettings() {
  const defaults = { seconds: '600', seed: '1', servers: '3', clients: '40', rate: '50' };
  const options = Object.entries({ ...defaults, faults: FAULT_NAMES.join(), sabotage: '' }).map(
    ([name, value]) => [name, { type: 'string', default: value }],
  );
  const { values } = parseArgs({ options: Object.fromEntries(options) });
  const settings = { faults: values.faults.split(','), sabotage: values.sabotage };
  for (const name of Object.keys(defaults)) {
    if (!/^[1-9]\d{0,5}$/.test(values[name])) throw new Error(`--${name} must be from 1 to 999999`);
    settings[name] = Number(values[name]);
  }
  const unknown = settings.faults.find((name) => !FAULT_NAMES.includes(name));
  if (unknown !== undefined) throw new Error(`There is no fault called "${unknown}"`);
  if (settings.sabotage && !Object.hasOwn(SABOTAGES, settings.sabotage)) {
    throw new Error(`There is no sabotage called "${settings.sabotage}"`);
  }
  return settings;
}

/** The faults of each round. In every other round, Redis loses nothing. */
function* plan({ seed, faults }) {
  const chance = new Chance(seed, 'plan');
  const [harmless, lossy, logins] = [HARMLESS, LOSSY, OF_LOGINS].map((table) =>
    chance.deal(faults.filter((name) => name in table)),
  );
  const draw = (...decks) => [...new Set(decks.flatMap((deck) => deck.next().value ?? []))];
  for (let pair = 0; ; pair++) {
    yield draw(harmless, harmless, harmless, logins, logins);
    if (pair % 4 === 0 && faults.includes(LAST_UNHEARD)) yield [LAST_UNHEARD];
    if (faults.some((name) => name in LOSSY)) yield draw(lossy, harmless, harmless, logins);
  }
}

function list(counts) {
  return Array.from(Object.entries(counts), (entry) => entry.join(' ')).join(', ');
}

async function chaos(settings) {
  const fleet = await Fleet.start(settings);
  const { ledger } = fleet;
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 1000;
  const faults = Object.fromEntries(settings.faults.map((name) => [name, 0]));
  const isCutShort = () => settings.sabotage && ledger.violations.size > 0;
  let rounds = 0;
  for (const names of plan(settings)) {
    if (names.length === 0) continue;
    const chanceFor = (purpose) => new Chance(settings.seed, `round ${rounds} ${purpose}`);
    if (names.includes(LAST_UNHEARD)) await fleet.sayUnheard();
    else {
      await fleet.storm(names, settings.rate, chanceFor);
      await fleet.settle();
    }
    rounds++;
    for (const name of names) faults[name]++;
    const failures = [...ledger.violations.values()].flat().length;
    console.log(`${elapsed().toFixed(1).padStart(6)} s  failures ${failures}  ${names.join(' ')}`);
    if (isCutShort() || (elapsed() >= settings.seconds && Object.values(faults).every(Boolean)))
      break;
  }
  if (!isCutShort()) await fleet.finish();

  const total = Object.values(faults).reduce((sum, count) => sum + count);
  console.log(`Seed ${settings.seed}: ${total} faults in ${rounds} rounds: ${list(faults)}`);
  console.log(`Messages: ${list(ledger.counts)}`);
  console.log(`Worker: ${list(fleet.worker.counts)}`);
  console.log(`Erasures: ${list(ledger.erasures.counts)}`);
  console.log(`Clients: ${list({ residents: settings.clients, ...fleet.crowd.counts })}`);
  if (faults[LAST_UNHEARD]) console.log(`Slowest repair: ${Math.round(fleet.slowestRepair)} ms`);
  return ledger.violations;
}

function abort(reason, code = 1) {
  console.error(reason);
  process.exit(code);
}

let settings;
try {
  settings = readSettings();
} catch (error) {
  abort(`${error.message}\n\n${USAGE}`, 2);
}
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => abort(`Stopped by ${signal}`));
sabotage(settings.sabotage);

const violations = await chaos(settings);
for (const [name, promise] of Object.entries(CHECKS)) {
  const details = violations.get(name);
  console.log(details ? `FAIL ${name}: ${details.length} times` : `ok   ${name}: ${promise}`);
  for (const detail of details?.slice(0, 5) ?? []) console.log(`       ${detail.slice(0, 400)}`);
}
process.exit(violations.size === 0 ? 0 : 1);
