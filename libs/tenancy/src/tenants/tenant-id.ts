// What a tenant id may look like. Ids ignore case, so they are compared and cached by their key.

import { TenancyError } from '../errors';

export const TENANT_ID = /^[A-Za-z0-9_.-]{1,64}$/;
export const TENANT_ID_RULE = '1-64 of the characters A-Z a-z 0-9 _ - .';

/** A tenant's key: its id, trimmed and in lower case. Throws if the id is empty or malformed. */
export function keyOfId(id: unknown): string {
  const text = typeof id === 'string' ? id.trim() : id;
  if (text === undefined || text === null || text === '') {
    throw new TenancyError('TENANT_REQUIRED', 'The tenant id is empty. Name a tenant.');
  }
  // The text may come from a client, so it is not repeated.
  if (typeof text !== 'string' || !TENANT_ID.test(text)) {
    throw new TenancyError(
      'TENANT_INVALID',
      `The tenant id is malformed. An id is a string of ${TENANT_ID_RULE}`,
    );
  }
  return text.toLowerCase();
}
