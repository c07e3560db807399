// The text around the arena, and how each comet is named and coloured.
import { BOTS, ROUND_TICKS, TICK_RATE } from './protocol.mjs';

const LEADERS = 5;
const GOLDEN_ANGLE = 137.5;

const byId = (id) => document.getElementById(id);
const ranked = ({ comets }) => comets.toSorted((a, b) => b.score - a.score);

export function colourOf(id, opacity = 1) {
  return `hsl(${130 + id * GOLDEN_ANGLE} ${id < BOTS ? 55 : 95}% 64% / ${opacity})`;
}

export function nameOf(id, myId) {
  if (id === myId) return 'You';
  return id < BOTS ? `Bot ${id + 1}` : `Player ${id - BOTS + 1}`;
}

export function showRound(state, myId) {
  const left = Math.ceil((ROUND_TICKS - (state.tick % ROUND_TICKS)) / TICK_RATE);
  byId('clock').textContent = `${Math.floor(left / 60)}:${`${left % 60}`.padStart(2, '0')}`;

  const shown = ranked(state).filter(({ id }, rank) => rank < LEADERS || id === myId);
  const rows = shown.map(({ id, score }) => {
    const row = document.createElement('li');
    row.classList.toggle('mine', id === myId);
    row.style.setProperty('--colour', colourOf(id));
    row.append(
      nameOf(id, myId),
      Object.assign(document.createElement('b'), { textContent: score }),
    );
    return row;
  });
  byId('scores').replaceChildren(...rows);
}

export function showMatch(name, count) {
  byId('match').textContent = `${name} · ${count} online`;
}

let bannerTimer;

function showBanner(text, duration) {
  clearTimeout(bannerTimer);
  byId('banner').textContent = text;
  if (duration) bannerTimer = setTimeout(showBanner, duration, '');
}

export function showLost(text) {
  document.body.classList.add('lost');
  showBanner(text);
}

export function showConnected(text) {
  document.body.classList.remove('lost');
  showBanner(text, 2000);
}

export function showWinner({ id, score }, myId) {
  showBanner(`${nameOf(id, myId)} won with ${score}`, 2500);
}

export function showTraffic(states, bytes) {
  const figures = `${Math.round(states)} states/s · ${(bytes / 1000).toFixed(1)} kB/s`;
  byId('network').textContent = `fleetws · ${figures}`;
}
