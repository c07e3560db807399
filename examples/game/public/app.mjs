import { Controls } from './controls.mjs';
import { ReconnectingWebSocket } from './fleetws/client/browser.js';
import * as hud from './hud.mjs';
import { decodeMessage, encodeSteering, ROUND_TICKS } from './protocol.mjs';
import { Scene } from './scene.mjs';

const canvas = document.getElementById('arena');
const scene = new Scene(canvas);
const controls = new Controls(canvas);
const traffic = { states: 0, bytes: 0, since: performance.now() };

let myId;
let state;
let lastSteering;

const socket = new ReconnectingWebSocket(location.origin.replace('http', 'ws'), {
  maxDelay: 3000,
  // Old steering is of no use to a new connection.
  maxQueuedMessages: 0,
});
socket.binaryType = 'arraybuffer';

socket.onopen = () => hud.showBanner('');
socket.onclose = () => {
  state = undefined;
  lastSteering = undefined;
  hud.showBanner('Reconnecting…');
};
socket.onmessage = ({ data }) => {
  const message = decodeMessage(new Uint8Array(data));
  if (message.type === 'welcome') {
    myId = message.id;
    return;
  }
  const roundOf = ({ tick }) => Math.floor(tick / ROUND_TICKS);
  if (state && roundOf(message) > roundOf(state)) hud.showWinner(state, myId);
  state = message;
  traffic.states++;
  traffic.bytes += data.byteLength;
  scene.update(state);
  steer();
};

/** Runs once for each state, so at the tick rate on any display, and sends only changes. */
function steer() {
  const me = state.comets.find(({ id }) => id === myId);
  const steering = encodeSteering(controls.direction(scene.toScreen(me)));
  if (steering.join() !== lastSteering) socket.send(steering);
  lastSteering = steering.join();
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
