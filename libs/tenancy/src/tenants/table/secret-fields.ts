// Finds the fields of a tenant's placements that may hold a secret: the password and every URL.
// `TenantSecrets` encrypts and decrypts only the fields found here.

import { unescape } from 'node:querystring';
import { isObject } from '../validation';

/** A field of a placement that may hold a secret. */
export interface SecretField {
  /** Such as `default.password` or `default.replicas[0].url`. */
  path: string;
  isUrl: boolean;
  value: unknown;
}

/** Copies a record's `dataSources`, with each secret field set to what `replace` returns. */
export function mapSecretFields(
  dataSources: unknown,
  replace: (field: SecretField) => unknown,
): unknown {
  function mapFields(holder: unknown, path: string, keys: string[]): unknown {
    if (!isObject(holder)) return holder;
    const copy = { ...holder };
    for (const key of keys.filter((name) => holder[name] !== undefined)) {
      copy[key] = replace({
        path: `${path}.${key}`,
        isUrl: key !== 'password',
        value: holder[key],
      });
    }
    if (Array.isArray(holder.replicas)) {
      copy.replicas = holder.replicas.map((replica, index) =>
        mapFields(replica, `${path}.replicas[${index}]`, ['url']),
      );
    }
    return copy;
  }
  if (!isObject(dataSources)) return dataSources;
  return Object.fromEntries(
    Object.entries(dataSources).map(([source, placement]) => [
      source,
      mapFields(placement, source, ['url', 'password', 'adminUrl']),
    ]),
  );
}

export function secretFields(dataSources: unknown): SecretField[] {
  const fields: SecretField[] = [];
  mapSecretFields(dataSources, (field) => fields.push(field));
  return fields;
}

/**
 * Whether a value may contain a password. It errs towards yes, and such a URL is encrypted whole,
 * so the password need not be located in each driver's URL syntax.
 */
export function holdsPassword(text: string, isUrl: boolean): boolean {
  if (!isUrl) return text !== '';
  const afterScheme = text.replace(/^[a-z\d:+-]+:\/\//i, '');
  return (
    /[:/].*@/.test(afterScheme) ||
    /(pass(word|wd|phrase)?\d?|pwd|secret|token)\s*=|"(key|pfx|passphrase)"/i.test(unescape(text))
  );
}
