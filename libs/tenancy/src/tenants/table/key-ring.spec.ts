import { KeyRing } from './key-ring';

const KEY = 'a key that is for this test only, and long';
const BINDING = 'acme:default.password';

describe('KeyRing', () => {
  const ring = new KeyRing([KEY]);

  it('still decrypts what the first release stored', () => {
    const stored = 'v1.808479e2f6b0.4k5xgtI39387TE9CcpROsPWZ3ekGelRkJxjw-FoU9aqCrdExpQ';
    expect(ring.decrypt(stored, BINDING)).toBe('pässword');
  });

  it('never makes the same ciphertext twice', () => {
    expect(ring.encrypt('text', BINDING)).not.toBe(ring.encrypt('text', BINDING));
  });

  it('decrypts nothing that was cut short or bound to something else', () => {
    const stored = ring.encrypt('text', BINDING) as string;
    expect(ring.decrypt(stored, BINDING)).toBe('text');
    expect(ring.decrypt(stored, 'acme:default.url')).toBeUndefined();
    for (let length = 0; length < stored.length; length++) {
      expect(ring.decrypt(stored.slice(0, length), BINDING)).toBeUndefined();
    }
  });
});
