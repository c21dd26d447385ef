// Maps a SQLite URL to TypeORM's options. A plain path is taken as it is, with no decoding.

import { unescape } from 'node:querystring';
import { splitAt } from './split-at';
import { type UrlOptions, UrlProblem } from './url-options';
import { queryParameters } from './url-parameters';

// prettier-ignore
export const SQLITE_TYPES: readonly string[] = [
  'sqlite', 'better-sqlite3', 'capacitor', 'cordova', 'expo', 'nativescript', 'react-native',
];

const PREFIX = /^(?:(?:jdbc:)?sqlite3?:(?:file:)?|file:)(?:\/\/)?/i;
const MODES = { ro: { readonly: true }, rw: { fileMustExist: true }, rwc: {} };

export function sqliteOptions(text: string): UrlOptions {
  if (!PREFIX.test(text)) {
    if (text && !/^(jdbc:|[a-z][a-z\d+.-]+:\/\/)/i.test(text)) return { database: text };
    throw new UrlProblem(
      'is not a SQLite URL. Give a path, or start it with sqlite:, file: or jdbc:sqlite:.',
    );
  }
  const [location, query = ''] = splitAt(text.replace(PREFIX, ''), '?');
  // In `file:///C:/data`, the slash before the drive is not part of the path.
  const database = unescape(location).replace(/^\/(?=[A-Za-z]:[/\\]|:memory:$)/, '');
  if (!database) throw new UrlProblem('names no file. Add a path or :memory:.');
  const parameters = queryParameters(query);
  const options = {
    database,
    ...parameters.choice(MODES, 'mode'),
    timeout: parameters.integer('busy_timeout'),
  };
  parameters.refuseUnread();
  return options;
}
