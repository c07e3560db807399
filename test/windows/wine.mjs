import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A path of this machine as programs under Wine name it. */
export const windowsPath = (path) => `Z:${path.replaceAll('/', '\\')}`;

/** A Wine prefix of its own in `directory`, set up as Windows 10. */
export class Wine {
  #log;
  #env;

  constructor(directory) {
    this.#log = join(directory, 'output');
    this.#env = {
      ...process.env,
      WINEPREFIX: join(directory, 'prefix'),
      WINEDEBUG: '-all',
      // No offers to download Mono and Gecko, no menu entries, and no debugger after a crash.
      WINEDLLOVERRIDES: 'mscoree,mshtml,winemenubuilder.exe,winedbg.exe=',
    };
    this.system32 = join(this.#env.WINEPREFIX, 'drive_c/windows/system32');
  }

  async boot() {
    mkdirSync(this.#env.WINEPREFIX);
    // Started by a program instead, the server would write into that program's output.
    spawnSync('wineserver', ['--persistent=60'], { env: this.#env, stdio: 'ignore' });
    const [code] = await once(
      this.#start(['winecfg', '-v', 'win10'], { WINEDEBUG: 'fixme-all' }),
      'exit',
    );
    if (code !== 0) throw new Error(`Wine did not start:\n${readFileSync(this.#log, 'utf8')}`);
  }

  /** Runs a Windows program, shows its output as it comes, and resolves with its exit code. */
  async run(command, env) {
    const child = this.#start(command, env);
    const follow = ['--lines=+1', '--follow', `--pid=${child.pid}`, this.#log];
    const tail = spawn('tail', follow, { stdio: 'inherit' });
    const [[code]] = await Promise.all([once(child, 'exit'), once(tail, 'exit')]);
    return code ?? 1;
  }

  /** Ends every program of this prefix, and of no other. */
  stop() {
    for (const flag of ['--kill', '--wait']) spawnSync('wineserver', [flag], { env: this.#env });
  }

  #start(command, env) {
    // Node under Wine cannot open a Unix pipe as its output, so that passes through a file.
    const log = openSync(this.#log, 'w');
    const child = spawn('wine', command, {
      env: { ...this.#env, ...env },
      stdio: ['ignore', log, log],
    });
    closeSync(log);
    return child;
  }
}
