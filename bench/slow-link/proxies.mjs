// Real proxies in front of a server, with their default buffers.

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freePort, HOST, scratchFolder, waitFor } from '../lib/servers.mjs';

/** Debian puts both where only root's PATH leads. */
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };

const NGINX_FOLDERS = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

const PROXIES = {
  nginx: {
    command: (file) => ['nginx', '-e', 'stderr', '-p', scratchFolder(), '-c', file],
    config: (port, target) => `
      daemon off;
      master_process off;
      pid ${port}.pid;
      events {}
      http {
        access_log off;
        ${NGINX_FOLDERS.map((name) => `${name}_temp_path ${name};`).join(' ')}
        server {
          listen ${HOST}:${port};
          location / {
            proxy_pass http://${HOST}:${target};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
          }
        }
      }`,
  },
  HAProxy: {
    command: (file) => ['haproxy', '-db', '-f', file],
    config: (port, target) => `
      global
        nbthread 1
        maxconn 20
      listen bench
        mode http
        timeout connect 5s
        timeout client 90s
        timeout server 90s
        bind ${HOST}:${port}
        server only ${HOST}:${target}`,
  },
};

async function isListening(port) {
  const socket = connect(port, HOST);
  return once(socket, 'connect')
    .then(() => true)
    .catch(() => false)
    .finally(() => socket.destroy());
}

/** Resolves to the port of a proxy that leads to the port `target`. */
export async function startProxy(start, core, name, target) {
  const { command, config } = PROXIES[name];
  const port = await freePort();
  const file = join(scratchFolder(), `${port}.conf`);
  writeFileSync(file, `${config(port, target)}\n`);
  start({ name, core, command: command(file), env, ignoresInput: true });
  await waitFor(`${name} to start`, () => isListening(port));
  return port;
}
