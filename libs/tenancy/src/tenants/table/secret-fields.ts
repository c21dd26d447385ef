import { unescape } from 'node:querystring';
import { isObject } from '../validation';

/** A field of a placement that may hold a secret. */
export interface SecretField {
  /** Such as `default.password` or `default.replicas[0].url`. */
  path: string;
  isUrl: boolean;
  value: unknown;
}

/** A copy of a record's `dataSources` in which `replace` has given each such field its value. */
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

/** Errs towards yes. Such a URL is encrypted whole, so no syntax of any driver can hide one. */
export function holdsPassword(text: string, isUrl: boolean): boolean {
  if (!isUrl) return text !== '';
  const afterScheme = text.replace(/^[a-z\d:+-]+:\/\//i, '');
  return (
    /[:/].*@/.test(afterScheme) ||
    /(pass(word|wd|phrase)?\d?|pwd|secret|token)\s*=|"(key|pfx|passphrase)"/i.test(unescape(text))
  );
}
