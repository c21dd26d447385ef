// Converts a value from a file to the type of its field in `TenantRecord`. A password is never
// trimmed or read as a number, and a setting keeps the type that the file gave it.

import type { FileEntry, KeyPath } from './file-entry';
import { type Environment, fillPlaceholders } from './placeholders';

/** The value with its placeholders filled, in the type that the record has at `path`. */
export function typedValue(
  path: KeyPath,
  { value, spelling, line }: FileEntry,
  env: Environment,
): unknown {
  const filled = typeof value === 'string' ? fillPlaceholders(value, env, line) : value;
  const key = path.at(-1);
  if (path[0] === 'settings' && path.length > 1) return filled;
  // A blank `url:` stays an error, since leaving it out would move the tenant to another server.
  if (value === null && key === 'password') return spelling ? null : '';
  if ((filled === null || filled === '') && (key === 'description' || key === 'settings')) {
    return undefined;
  }
  if (typeof filled === 'object') return filled;

  const text = typeof filled === 'string' ? filled : (spelling ?? '');
  if (key === 'password') return text;
  const trimmed = text.trim();
  if (key === 'weight') return Number(trimmed);
  if (key === 'createdAt' || key === 'updatedAt') return isoDate(trimmed);
  if (key === 'adopt' && /^(true|false)$/i.test(trimmed)) return /true/i.test(trimmed);
  return key === 'status' || key === 'isolation' ? trimmed.toLowerCase() : trimmed;
}

/**
 * Parses ISO 8601 only, since other forms depend on the locale or time zone. They fail validation.
 */
function isoDate(text: string): Date | string {
  return /^\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-][\d:]+))?$/.test(text) ? new Date(text) : text;
}
