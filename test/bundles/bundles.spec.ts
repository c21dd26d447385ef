import { execFile } from 'node:child_process';
import { copyFile, mkdir, mkdtemp, readdir, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { sandbox } from '../support/app';
import { describeEachEngine, sharedCluster } from '../support/servers';
import { ROOT, run } from '../versions/tarball';

const LIBRARY = 'nestjs-typeorm-tenancy';
/** Nest's optional packages. Every bundle of a Nest app must leave out those that it lacks. */
const NEST_OPTIONAL = ['@nestjs/microservices', '@nestjs/websockets', '@nestjs/platform-express'];
const DRIVERS = ['pg', 'pg-query-stream', 'mysql2', 'better-sqlite3', 'ioredis'];

const BUNDLERS = {
  async esbuild(project: string, outfile: string) {
    await build({
      entryPoints: [join(project, 'main.js')],
      outfile,
      bundle: true,
      minify: true,
      platform: 'node',
      external: NEST_OPTIONAL,
      // Nest 12 is made of ES modules, and passes this to createRequire().
      define: { 'import.meta.url': '__filename' },
      preserveSymlinks: true,
      logLevel: 'silent',
    });
  },

  // In a process of its own, since Jest would slow it down.
  async webpack(project: string, outfile: string) {
    const script = `require(${JSON.stringify(require.resolve('webpack'))})({
      entry: './main.js',
      output: { path: ${JSON.stringify(join(outfile, '..'))}, filename: 'main.js' },
      mode: 'none',
      target: 'node',
      externals: /^(${NEST_OPTIONAL.join('|').replaceAll('/', '\\/')})/,
      externalsType: 'commonjs',
      resolve: { symlinks: false },
    }, (error, stats) => {
      if (error || stats.hasErrors()) throw error ?? new Error(stats.toString('errors-only'));
    })`;
    await run(project, process.execPath, '-e', script);
  },
};

let folder: string;

beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'tenancy-bundles-'));
  const library = join(folder, 'library');
  const flags = ['--outDir', join(library, 'dist'), '--noCheck', '--declaration', 'false'];
  const tsc = require.resolve('typescript/bin/tsc');
  await run(ROOT, process.execPath, tsc, '-p', 'libs/tenancy/tsconfig.lib.json', ...flags);
  await copyFile(join(ROOT, 'package.json'), join(library, 'package.json'));
});
afterAll(() => rm(folder, { recursive: true, force: true }));

/** The compiled app, beside the built library and this checkout's packages, with one driver. */
async function projectWith(driver: string): Promise<string> {
  const project = await mkdtemp(join(folder, 'project-'));
  const modules = join(project, 'node_modules');
  await mkdir(modules);
  for (const name of await readdir(join(ROOT, 'node_modules'))) {
    if (name === driver || !DRIVERS.includes(name))
      await symlink(join(ROOT, 'node_modules', name), join(modules, name), 'junction');
  }
  await symlink(join(folder, 'library'), join(modules, LIBRARY), 'junction');
  const entryPoints = [join(__dirname, 'app.ts')];
  await build({ entryPoints, outfile: join(project, 'main.js'), format: 'cjs' });
  return project;
}

describeEachEngine('A bundle with node_modules in it, and only its own driver', (engine) => {
  const isPostgres = engine === 'postgres';

  // webpack is slow, and loads one driver as it does another.
  it.each(isPostgres ? (['esbuild', 'webpack'] as const) : (['esbuild'] as const))(
    'is built by %s, and serves each tenant its own rows',
    async (bundler) => {
      const deployed = await mkdtemp(join(folder, 'deployed-'));
      const project = await projectWith(isPostgres ? 'pg' : 'mysql2');
      await BUNDLERS[bundler](project, join(deployed, 'main.js'));

      const box = await sandbox(sharedCluster(engine));
      const ids = [box.id('acme'), box.id('globex')];
      await mkdir(join(deployed, 'tenants'));
      await writeFile(join(deployed, 'tenants/a.json'), JSON.stringify({ id: ids[0] }));
      await writeFile(join(deployed, 'tenants/b.yaml'), `id: ${ids[1]}`);
      const source = box.source({ isolation: 'schema', poolSize: 1 });
      const { stdout } = await promisify(execFile)(process.execPath, ['main.js'], {
        cwd: deployed,
        env: { APP: JSON.stringify({ source, folder: 'tenants', ids }) },
        timeout: 60_000,
      });

      expect(JSON.parse(stdout)).toEqual(ids.map((body) => [{ body }]));
    },
  );
});
