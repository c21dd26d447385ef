import { readToken, writeToken } from './consistency-token';
import { RequestState } from './request-state';

const SERVER = 'AAAAAAAAAAA';
const inAMinute = Date.now() + 60_000;

function after(writes: Record<string, [position: string, expiresAt?: number]>): RequestState {
  const state = new RequestState();
  for (const [server, [position, expiresAt = inAMinute]] of Object.entries(writes))
    state.wrote(server, { position, expiresAt });
  return state;
}

function positionsIn(token: unknown, state = new RequestState()) {
  readToken(state, token);
  return Object.fromEntries([...(state.positions ?? [])].map(([id, at]) => [id, at.position]));
}

describe('the consistency token', () => {
  it("carries each server's position to the next request", () => {
    const token = writeToken(after({ [SERVER]: ['0/16B3748'], BBBBBBBBBBB: ['0-1-42,1-2-7'] }));
    expect(token).toMatch(/^[\w.~-]+$/);
    expect(positionsIn(token)).toEqual({ [SERVER]: '0/16B3748', BBBBBBBBBBB: '0-1-42,1-2-7' });
  });

  it('keeps its format', () => {
    const token = writeToken(after({ [SERVER]: ['0/1', 36 ** 8] }));
    expect(token).toBe(`${SERVER}.100000000.MC8x`);
  });

  it('is absent when nothing was written, or the write has expired', () => {
    expect(writeToken(after({}))).toBeUndefined();
    expect(writeToken(after({ [SERVER]: ['0/1', Date.now() - 1] }))).toBeUndefined();
  });

  it('carries a position that is too long as an unknown one', () => {
    expect(positionsIn(writeToken(after({ [SERVER]: ['9'.repeat(500)] })))).toEqual({
      [SERVER]: '',
    });
  });

  it('names the last eight servers', () => {
    const servers = [...'0123456789'].map((digit) => digit.repeat(10) + 'x');
    const token = writeToken(after(Object.fromEntries(servers.map((id) => [id, ['0/1']]))));
    expect(Object.keys(positionsIn(token))).toEqual(servers.slice(2));
  });

  it('never replaces a later write with an earlier one', () => {
    const earlier = writeToken(after({ [SERVER]: ['0/1', inAMinute - 1] }));
    expect(positionsIn(earlier, after({ [SERVER]: ['0/2'] }))).toEqual({ [SERVER]: '0/2' });
  });

  it.each([undefined, 7, '', 'short.1.MC8x', `${SERVER}.1.MC8x`, `${SERVER}.100000000.a b`])(
    'ignores %j',
    (token) => expect(positionsIn(token)).toEqual({}),
  );
});
