import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';

const COST = { N: 2 ** 15, r: 8, p: 3, maxmem: 64 * 2 ** 20 };
// Stored with each hash, so that the cost can be raised later.
const SCHEME = 'scrypt-15-8-3';

function derive(password: string, salt: string): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize(), salt, 32, COST, (error, key) =>
      error ? reject(error) : resolve(key),
    );
  });
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16).toString('base64url');
  return [SCHEME, salt, (await derive(password, salt)).toString('base64url')].join('$');
}

/** It works as long with no hash, so that its time does not tell whether a user exists. */
export async function passwordMatches(password: string, hash = ''): Promise<boolean> {
  const [, salt = '', stored = ''] = hash.split('$');
  const [expected, actual] = [Buffer.from(stored, 'base64url'), await derive(password, salt)];
  return expected.length === actual.length && timingSafeEqual(expected, actual);
}
