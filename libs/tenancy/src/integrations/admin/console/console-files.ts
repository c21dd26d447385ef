// Serves the console's page and its files. They hold no data, so no guard runs for them: a browser
// could not send a bearer token for a page.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { extname, join } from 'node:path';

const FOLDER = join(__dirname, 'page');
const PAGE = 'index.html';
/** What stands in the page for the relative path to its files. */
const FOLDER_MARK = '%FOLDER%';

const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.mjs': 'text/javascript',
  '.svg': 'image/svg+xml',
};

const HEADERS = {
  'content-security-policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; '),
  'cache-control': 'no-cache',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'x-frame-options': 'DENY',
};

function readFiles(): Map<string, string> {
  const names = existsSync(FOLDER) ? readdirSync(FOLDER) : [];
  const served = names.filter((name) => Object.hasOwn(TYPES, extname(name)));
  return new Map(served.map((name) => [name, readFileSync(join(FOLDER, name), 'utf8')]));
}

export class ConsoleFiles {
  readonly #files = readFiles();

  /** They are not, where a bundler has taken the package's code away from them. */
  get areFound(): boolean {
    return this.#files.has(PAGE);
  }

  /** Answers a request for `…/console` or `…/console/<file>`. */
  send(request: IncomingMessage & { originalUrl?: string }, response: ServerResponse): void {
    const [path = ''] = String(request.originalUrl ?? request.url).split('?');
    const last = path.slice(path.lastIndexOf('/') + 1);
    const isPage = /\/console\/?$/i.test(path);
    const name = isPage ? PAGE : last;
    const content = isPage || name !== PAGE ? this.#files.get(name) : undefined;
    const type = content === undefined ? 'text/plain' : TYPES[extname(name)];
    response.writeHead(content === undefined ? 404 : 200, {
      ...HEADERS,
      'content-type': `${type}; charset=utf-8`,
    });
    // Relative paths work under any prefix, and behind a proxy that adds one.
    response.end(content?.replaceAll(FOLDER_MARK, last === '' ? '.' : 'console') ?? 'Not found');
  }
}
