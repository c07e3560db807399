import { Controls } from './controls.mjs';
import { ReconnectingWebSocket } from './fleetws/client/browser.js';
import * as hud from './hud.mjs';
import { decodeState, encodeSteering, GO_AWAY } from './protocol.mjs';
import { Scene } from './scene.mjs';

const canvas = document.getElementById('arena');
const scene = new Scene(canvas);
const controls = new Controls(canvas);
const traffic = { states: 0, bytes: 0, since: performance.now() };

const match = new URLSearchParams(location.search).get('match') || 'lobby';
const url = `${location.origin.replace('http', 'ws')}/?${new URLSearchParams({ match })}`;
/** The seat's token is kept for this tab, so that a reload returns to the seat too. */
const tokenKey = `seat:${match}`;
const protocols = () => ['sparks', sessionStorage.getItem(tokenKey)].filter(Boolean);

let myId;
let state;
let lastSteering;

const socket = new ReconnectingWebSocket(url, protocols, {
  minDelay: 250,
  maxDelay: 3000,
  // Old steering is of no use to a new connection.
  maxQueuedMessages: 0,
  // States never pause on a good link, so the next one serves as the answer.
  heartbeat: {
    message: () => lastSteering ?? encodeSteering({ x: 0, y: 0 }),
    interval: 500,
    timeout: 1500,
  },
  shouldReconnect: ({ code }) => code !== GO_AWAY,
});
socket.binaryType = 'arraybuffer';

socket.onclose = ({ code, reason, willReconnect }) => {
  state = undefined;
  lastSteering = undefined;
  hud.showLost(willReconnect ? `${code === 1013 ? reason : 'Link lost'}. Reconnecting…` : reason);
};
socket.onmessage = ({ data }) => {
  if (typeof data === 'string') return onEvent(JSON.parse(data));
  state = decodeState(new Uint8Array(data));
  traffic.states++;
  traffic.bytes += data.byteLength;
  scene.update(state);
  steer();
};

function onEvent(event) {
  if (event.type === 'online') hud.showMatch(match, event.count);
  if (event.type === 'won') hud.showWinner(event, myId);
  if (event.type === 'welcome') {
    const before = sessionStorage.getItem(tokenKey);
    if (!before) hud.showConnected('');
    else hud.showConnected(before === event.token ? 'Back in your seat' : 'Back, in a new seat');
    sessionStorage.setItem(tokenKey, event.token);
    myId = event.id;
  }
}

/** Runs once for each state, so at the tick rate on any display, and sends only changes. */
function steer() {
  const me = state.comets.find(({ id }) => id === myId);
  const steering = encodeSteering(controls.direction(scene.toScreen(me)));
  if (steering.join() !== lastSteering?.join()) socket.send(steering);
  lastSteering = steering;
}

function draw() {
  if (state) scene.draw(myId);
  requestAnimationFrame(draw);
}

draw();
setInterval(() => state && hud.showRound(state, myId), 100);
setInterval(() => {
  const now = performance.now();
  const seconds = (now - traffic.since) / 1000;
  hud.showTraffic(traffic.states / seconds, traffic.bytes / seconds);
  Object.assign(traffic, { states: 0, bytes: 0, since: now });
}, 1000);
