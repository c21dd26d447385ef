import { createRequire } from 'node:module';
import { join } from 'node:path';
import type * as mysql from 'mysql2';
import type * as pg from 'pg';
import type QueryStream from 'pg-query-stream';
import { PlatformTools } from 'typeorm/platform/PlatformTools';

interface Drivers {
  pg: typeof pg;
  'pg-query-stream': typeof QueryStream;
  mysql2: typeof mysql;
}

/**
 * Loads a driver's package through TypeORM, whose loader bundlers know to be optional. An
 * `import()` here would make a bundle need the drivers that its app does not use.
 */
export function loadDriver<Name extends keyof Drivers>(name: Name): Drivers[Name] {
  return PlatformTools.load(name) as Drivers[Name];
}

/** Loads an optional peer in a way that bundlers do not follow, so an app without it still builds. */
export function loadOptional<Exports>(name: string): Exports | undefined {
  const here = typeof __filename === 'string' ? [__filename] : [];
  for (const file of [...here, join(process.cwd(), 'package.json')]) {
    try {
      return createRequire(file)(name) as Exports;
    } catch {
      // The app's own folder may have it.
    }
  }
  return undefined;
}
