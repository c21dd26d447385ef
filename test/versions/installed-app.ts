import { fork } from 'node:child_process';
import { once } from 'node:events';
import { cp, mkdir, writeFile } from 'node:fs/promises';
import path from 'node:path';
import type { TenancyOptions } from 'nestjs-typeorm-tenancy';
import { requireProgram } from '../../scripts/servers/find-program';
import { PROJECTS, REQUIRED_PEERS, type Stack, versionIn } from './matrix';
import { install, ROOT, run } from './tarball';

/** Resolves to the program: this process's own, or conda-forge's build. */
export async function installNode(major: number, folder: string): Promise<string> {
  if (process.version.startsWith(`v${major}.`)) return process.execPath;
  const create = ['create', '--yes', '--quiet', '--override-channels', '--channel=conda-forge'];
  await run(ROOT, requireProgram('micromamba'), ...create, '--prefix', folder, `nodejs=${major}`);
  return path.join(folder, 'bin', 'node');
}

/** A project outside the checkout, with the tarball installed beside one stack's versions. */
export class InstalledApp {
  constructor(
    readonly folder: string,
    private readonly stack: Stack,
  ) {}

  /** With the required peers only. */
  async create(tarball: string): Promise<void> {
    const { type, typescript, ...modules } = PROJECTS[this.stack.generation];
    const compilerOptions = {
      ...modules,
      target: 'es2022',
      strict: true,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
      types: ['node'],
    };
    await mkdir(this.folder);
    await writeFile(this.#file('package.json'), JSON.stringify({ private: true, type }));
    await writeFile(this.#file('tsconfig.json'), JSON.stringify({ compilerOptions }));
    await cp(path.join(__dirname, 'app.ts'), this.#file('app.ts'));
    await cp(path.join(__dirname, 'compile.js'), this.#file('compile.cjs'));
    const express = `@nestjs/platform-express@${versionIn(this.stack, '@nestjs/core')}`;
    await this.addPeers(
      REQUIRED_PEERS,
      tarball,
      express,
      `typescript@${typescript}`,
      '@types/node@20',
    );
  }

  async addPeers(peers: string[], ...others: string[]): Promise<void> {
    const packages = peers.map((peer) => `${peer}@${versionIn(this.stack, peer)}`);
    await install(this.folder, '--save-exact', '--ignore-scripts', ...packages, ...others);
  }

  async compile(entryPoints: string[]): Promise<void> {
    await run(this.folder, process.execPath, 'compile.cjs', ...entryPoints);
  }

  /** Resolves to the names that each entry point exports, loaded as the app would load it. */
  async load(node: string, entryPoints: string[]): Promise<string[][]> {
    const load = this.stack.generation === 'old' ? 'require' : 'import';
    const script = `(async () => {
      const names = [];
      for (const entry of ${JSON.stringify(entryPoints)}) names.push(Object.keys(await ${load}(entry)));
      console.log(JSON.stringify(names));
    })()`;
    return JSON.parse(await run(this.folder, node, '--eval', script)) as string[][];
  }

  /** Starts one Nest app for each of the options. */
  async serve(node: string, apps: TenancyOptions[]) {
    const child = fork(this.#file('app.js'), { cwd: this.folder, execPath: node, execArgv: [] });
    const exited = once(child, 'exit');
    child.send(apps);
    const [urls] = await Promise.race([once(child, 'message'), exited]);
    if (!Array.isArray(urls)) throw new Error('The app exited before it listened; see above.');
    return { urls: urls as string[], stop: () => (child.kill('SIGKILL'), exited) };
  }

  #file(name: string): string {
    return path.join(this.folder, name);
  }
}
