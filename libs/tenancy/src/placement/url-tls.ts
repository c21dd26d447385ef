// Keeps `extra` from weakening the TLS that a URL asks for. As in pg, the URL wins. What the URL does
// not state, such as a CA or a client certificate, still comes from `extra`.

import { checkServerIdentity, type ConnectionOptions as TlsOptions } from 'node:tls';
import type { ConnectionOptions } from '../engines/endpoint';
import { isObject } from '../tenants/validation';

type Tls = TlsOptions & { verifyIdentity?: boolean };
type Extra = Record<string, unknown>;

/** A switch, or the name of one of mysql2's profiles, which checks the certificate. */
const asObject = (ssl: unknown): Tls => (isObject(ssl) ? ssl : {});

/** Whether `extra.ssl` asks for less than the URL does. */
export function weakensTls(ofUrl: unknown, ofExtra: unknown): boolean {
  if (!ofUrl || ofExtra === undefined) return false;
  const [wanted, given] = [asObject(ofUrl), asObject(ofExtra)];
  const verifies = wanted.rejectUnauthorized !== false;
  return !ofExtra || (verifies && (given.rejectUnauthorized === false || ofExtra === 'no-verify'));
}

function merged(ofUrl: unknown, ofExtra: unknown): unknown {
  const wanted = asObject(ofUrl);
  if (ofExtra === 'Amazon RDS' && !wanted.verifyIdentity && !wanted.ca) return ofExtra;
  if (ofExtra === true && !wanted.rejectUnauthorized)
    return { ...wanted, rejectUnauthorized: true };
  if (!isObject(ofExtra) || typeof ofUrl === 'string') return ofUrl;
  const given: Tls = ofExtra;
  // pg hides `key` from a spread, in an object that it has been given before.
  const both: Tls = { ...given, ...(given.key && { key: given.key }), ...wanted };
  both.rejectUnauthorized =
    wanted.rejectUnauthorized !== false || given.rejectUnauthorized !== false;
  const own = given.checkServerIdentity;
  if (own) {
    const usual = wanted.checkServerIdentity ?? checkServerIdentity;
    const checksHost = wanted.rejectUnauthorized !== false;
    both.checkServerIdentity = (host, certificate) =>
      (checksHost ? usual(host, certificate) : undefined) ?? own(host, certificate);
  }
  return both;
}

/** The `extra` of an endpoint whose URL gave `connection`. */
export function keepTls({ ssl, options }: ConnectionOptions, extra: Extra): Extra {
  const kept = { ...extra };
  if (ssl && 'ssl' in extra) kept.ssl = merged(ssl, extra.ssl);
  // SQL Server's driver keeps its security settings one level down.
  if (isObject(options) && isObject(extra.options)) kept.options = { ...extra.options, ...options };
  return kept;
}
