import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import path from 'node:path';
import { ROOT, run } from './built-shop';

export interface Image {
  workdir: string;
  env: Record<string, string>;
  user?: string;
  healthcheck?: string;
}

/**
 * Follows the Dockerfile's instructions in `folder`, with this machine's Node in place of the base
 * image. `npm ci` is replaced by a link to the checkout's own install.
 */
export async function buildImage(folder: string): Promise<Image> {
  const instructions = readFileSync(path.join(ROOT, 'Dockerfile'), 'utf8')
    .replaceAll('\\\n', '')
    .matchAll(/^([A-Z]+) (.*)$/gm);
  let image: Image = { workdir: folder, env: {} };
  for (const [, instruction, text = ''] of instructions) {
    const words = text.split(' ');
    if (instruction === 'FROM') image = { workdir: folder, env: {} };
    else if (instruction === 'WORKDIR') mkdirSync((image.workdir = path.join(folder, text)));
    else if (instruction === 'ENV') image.env = Object.fromEntries(words.map((w) => w.split('=')));
    else if (instruction === 'USER') image.user = text;
    else if (instruction === 'HEALTHCHECK') image.healthcheck = text.split(' CMD ')[1];
    else if (instruction === 'COPY') copy(words, folder, image.workdir);
    else if (instruction === 'RUN') await runStep(text, image);
    else expect(['EXPOSE', 'CMD']).toContain(instruction);
  }
  return image;
}

async function runStep(command: string, { workdir, env }: Image): Promise<void> {
  if (command.startsWith('npm ci'))
    return symlinkSync(path.join(ROOT, 'node_modules'), path.join(workdir, 'node_modules'));
  // Under `npm test`, this would point npm at the checkout.
  const { npm_config_local_prefix: _, ...inherited } = process.env;
  await run('sh', ['-c', command], { cwd: workdir, env: { ...inherited, ...env } }).catch(
    (error) => {
      throw new Error(`${error.message}\n${error.stdout}`);
    },
  );
}

function copy(words: string[], folder: string, workdir: string): void {
  const fromStage = words[0]!.startsWith('--from=');
  const target = words.at(-1)!;
  for (const given of words.slice(fromStage ? 1 : 0, -1)) {
    const pattern = path.join(fromStage ? folder : ROOT, given);
    const [parent, name] = [path.dirname(pattern), path.basename(pattern)];
    const matcher = new RegExp(`^${name.replaceAll('.', '\\.').replace('*', '.*')}$`);
    const found = readdirSync(parent, { withFileTypes: true }).find((f) => matcher.test(f.name));
    if (!found) throw new Error(`COPY finds no ${given}`);
    const into = found.isFile() && target.endsWith('/') ? found.name : '';
    cpSync(path.join(parent, found.name), path.join(workdir, target, into), { recursive: true });
  }
}
