import { sign, type Signed, verify } from './signature';

const [KEY, OTHER_KEY] = ['k'.repeat(32), 'o'.repeat(32)];
const SIGNED: Signed = { tenant: 'acme', audience: 'billing', kind: 'request' };
const MINUTE = 60_000;

const verifying =
  (signature: unknown, expected: Partial<Signed> = {}, keys = [KEY]) =>
  () =>
    verify(keys, signature, { ...SIGNED, ...expected }, false);

describe("a tenant's signature", () => {
  const signature = sign(KEY, SIGNED, MINUTE);

  it('holds under any of the keys', () => {
    expect(verifying(signature, {}, [OTHER_KEY, KEY])).not.toThrow();
    expect(verifying(signature, {}, [OTHER_KEY])).toThrow('does not hold');
  });

  it.each([{ tenant: 'globex' }, { audience: 'orders' }])('does not hold for %j', (other) => {
    expect(verifying(signature, other)).toThrow('does not hold');
  });

  it('expires, and its expiry cannot be changed', () => {
    expect(verifying(sign(KEY, SIGNED, -MINUTE))).toThrow('has expired');
    expect(verifying(signature.replace('v1.1', 'v1.2'))).toThrow('does not hold');
  });

  it('opens no request if it was made for a message', () => {
    const ofMessage = sign(KEY, { ...SIGNED, kind: 'message' }, MINUTE);
    expect(verifying(ofMessage, { kind: 'message' })).not.toThrow();
    expect(verifying(ofMessage)).toThrow('opens no request');
  });

  it.each([undefined, '', 'v1..', [signature]])('is refused when malformed (%#)', (malformed) => {
    expect(verifying(malformed)).toThrow(/^TENANT_FORBIDDEN/);
  });
});
