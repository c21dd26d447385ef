import { decimalsIn } from './json-decimals';

describe('decimalsIn', () => {
  it('finds the numbers that a DOUBLE would change, of which a negative zero is none', () => {
    expect(decimalsIn('{"a": [-0.0, 1.50, 1.0], "b": 0.00}')).toEqual([
      { path: '$."a"[1]', digits: '1.50' },
      { path: '$."b"', digits: '0.00' },
    ]);
  });
});
