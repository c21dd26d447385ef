// Maps the TLS parameters of a PostgreSQL URL to pg's `ssl` option. `sslmode` keeps the meaning
// that it had for the URL's own driver: pg's for a native URL, and libpq's for a JDBC one or with
// `uselibpqcompat`.

import type { ConnectionOptions } from 'node:tls';
import type { ServerUrl } from './server-url';
import { statedGroup } from './url-options';
import { parameterProblem } from './url-parameters';

type Check = 'off' | 'none' | 'none-unless-ca' | 'ca' | 'full';

/** pg cannot fall back to plain text, so `prefer` and `allow` are missing. */
const LIBPQ_MODES: Record<string, Check> = {
  disable: 'off',
  require: 'none-unless-ca',
  'verify-ca': 'ca',
  'verify-full': 'full',
};

/** How pg 8 reads a URL. A URL that moves here from plain TypeORM must not lose its checks. */
const PG_MODES: Record<string, Check> = {
  disable: 'off',
  'no-verify': 'none',
  prefer: 'full',
  require: 'full',
  'verify-ca': 'full',
  'verify-full': 'full',
};

const SWITCH: Record<string, Check> = {
  true: 'full',
  1: 'full',
  false: 'off',
  0: 'off',
  'no-verify': 'none',
};

export function postgresTls({
  jdbc,
  parameters,
}: ServerUrl): ConnectionOptions | false | undefined {
  const modes = parameters.flag('uselibpqcompat') || jdbc ? LIBPQ_MODES : PG_MODES;
  const mode = parameters.choice(modes, 'sslmode');
  const enabled = parameters.choice(SWITCH, 'ssl');
  if (mode && enabled && (mode === 'off') !== (enabled === 'off')) {
    throw parameterProblem('ssl', 'contradicts sslmode. Keep one.');
  }
  const trustsAll = parameters.choice(
    {
      'org.postgresql.ssl.nonvalidatingfactory': true,
      'org.postgresql.ssl.defaultjavasslfactory': false,
      'org.postgresql.ssl.libpqfactory': false,
    },
    'sslfactory',
  );
  const systemRoots = parameters.text('sslrootcert') === 'system';
  const files = statedGroup({
    ca: systemRoots ? undefined : parameters.pemFile('sslrootcert'),
    cert: parameters.pemFile('sslcert'),
    key: parameters.pemFile('sslkey'),
    passphrase: parameters.text('sslpassword'),
  });

  const check = mode ?? enabled ?? (files || systemRoots ? 'full' : undefined);
  if (check === undefined) return undefined;
  if (check === 'off') return false;
  if (systemRoots) return { ...files, rejectUnauthorized: true };
  if (trustsAll && (mode === 'ca' || mode === 'full')) {
    throw parameterProblem('sslfactory', 'contradicts sslmode. Keep one.');
  }
  if (trustsAll || check === 'none' || (check === 'none-unless-ca' && !files?.ca)) {
    return { ...files, rejectUnauthorized: false };
  }
  if (check === 'full') return { ...files, rejectUnauthorized: true };
  // Without the host check, any certificate of any public authority would pass.
  if (!files?.ca)
    throw parameterProblem('sslmode', 'needs sslrootcert. Add it, or use verify-full.');
  return { ...files, rejectUnauthorized: true, checkServerIdentity: () => undefined };
}
