import { readFileSync } from 'node:fs';
import path from 'node:path';
import { ROOT } from './tarball';

export interface Stack {
  title: string;
  /** Which side of a peer's range: `^old || ^new`. */
  generation: 'old' | 'new';
  /** The lowest version of that side, or the newest that is published. */
  end: 'floor' | 'newest';
  /** Peers that come from the other side. */
  except: string[];
  nodes: number[];
}

/** nestjs-cls 7 needs Node 22, so the floors have 6 and the newest have 7. */
export const STACKS: Stack[] = [
  {
    title: 'Nest 11, TypeORM 0.3 and nestjs-cls 6 at their floors, in CommonJS',
    generation: 'old',
    end: 'floor',
    except: [],
    nodes: [20, 24],
  },
  {
    title: 'The newest Nest 11, TypeORM 0.3 and nestjs-cls 7, in CommonJS',
    generation: 'old',
    end: 'newest',
    except: ['nestjs-cls'],
    nodes: [22, 24],
  },
  {
    title: 'Nest 12, TypeORM 1 and nestjs-cls 6 at their floors, in ES modules',
    generation: 'new',
    end: 'floor',
    except: ['nestjs-cls'],
    nodes: [20, 24],
  },
  {
    title: 'The newest Nest 12, TypeORM 1 and nestjs-cls 7, in ES modules',
    generation: 'new',
    end: 'newest',
    except: [],
    nodes: [22, 24],
  },
];

/** How `nest new` sets up an app of each generation. */
export const PROJECTS = {
  old: { type: 'commonjs', typescript: '5.7', module: 'commonjs', moduleResolution: 'node10' },
  new: { type: 'module', typescript: '6.0', module: 'nodenext', moduleResolution: 'nodenext' },
};

const manifest = JSON.parse(readFileSync(path.join(ROOT, 'package.json'), 'utf8')) as {
  name: string;
  exports: Record<string, unknown>;
  peerDependencies: Record<string, string>;
  peerDependenciesMeta: Record<string, unknown>;
};

export const LIBRARY = manifest.name;
export const ENTRY_POINTS = Object.keys(manifest.exports)
  .filter((subpath) => !subpath.endsWith('.json'))
  .map((subpath) => path.posix.join(LIBRARY, subpath));
export const OPTIONAL_PEERS = Object.keys(manifest.peerDependenciesMeta);
export const REQUIRED_PEERS = Object.keys(manifest.peerDependencies).filter(
  (name) => !OPTIONAL_PEERS.includes(name),
);

/** Read from the peer ranges, so that they cannot promise a version that is not run. */
export function versionIn({ generation, end, except }: Stack, peer: string): string {
  const sides = manifest.peerDependencies[peer]!.split(' || ');
  if (sides.length > 2 || !sides.every((side) => /^\^\d+\.\d+\.\d+$/.test(side))) {
    throw new Error(`Write the peer range of ${peer} as "^1.2.3" or "^1.2.3 || ^2.0.0".`);
  }
  const side = sides.at((generation === 'old') !== except.includes(peer) ? 0 : -1)!;
  return end === 'floor' ? side.slice(1) : side;
}
