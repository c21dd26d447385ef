import { setImmediate as nextTurn } from 'node:timers/promises';
import { type QueryRunner, QueryRunnerAlreadyReleasedError } from 'typeorm';
import { Pool } from '../pools/pool';
import { ServerConnections } from '../pools/server-connections';
import { ConnectionSession } from './connection-session';

/** A session over a real pool. Its connections send nothing: the test ends each statement. */
function openSession() {
  const running: { resolve(value: unknown): void; reject(error: Error): void }[] = [];
  const query = () => new Promise((resolve, reject) => running.push({ resolve, reject }));
  const ignore = () => undefined;
  const connection = { usable: true, bind: ignore, trackState: ignore, clean: ignore };
  const connect = jest.fn(() => Promise.resolve({ ...connection, runner: () => ({ query }) }));
  const engine = { connect, classify: ignore };
  const primary = { key: 'key', server: 'server', options: {} };
  const settings = { engine, max: 2, role: 'monitor', validateAfterMs: Infinity };
  const pool = new Pool(primary, settings as never, new ServerConnections('server', 2));
  const pinned = {
    source: { name: 'default', engine, pool: () => pool, reportRouting: ignore },
    placement: { ready: true, primary, replicas: [], bindingSettings: {} },
  };
  const session = new ConnectionSession(pinned as never, 'readWrite', undefined);
  const statement = { sql: 'SELECT 1', parameters: [], structured: true };
  return {
    session,
    connect,
    running,
    send: () => session.query({} as QueryRunner, statement),
    leased: () => pool.size - pool.idle,
  };
}

describe("a session's lease", () => {
  it('is taken at the first statement, and serves those that run beside it', async () => {
    const { send, running, leased } = openSession();
    expect(leased()).toBe(0);
    void Promise.all([send(), send()]);
    await nextTurn();
    expect([running.length, leased()]).toEqual([2, 1]);
  });

  it('is kept between statements, until the session is released', async () => {
    const { session, send, running, leased } = openSession();
    const sent = send();
    await nextTurn();
    running[0]!.resolve([]);
    await sent;
    expect(leased()).toBe(1);
    await session.release();
    expect(leased()).toBe(0);
  });

  it.each(['release', 'pause'] as const)(
    'stays out of the pool after %s() while any statement is running',
    async (end) => {
      const { session, send, running, leased } = openSession();
      const [first, second] = [send(), send()];
      await nextTurn();
      await session[end]();
      running[0]!.resolve([]);
      await first;
      expect(leased()).toBe(1);
      running[1]!.reject(new Error('It failed'));
      await expect(second).rejects.toThrow('It failed');
      expect(leased()).toBe(0);
    },
  );

  it('goes back once, however often the session is released', async () => {
    const { session, send, running, leased } = openSession();
    const sent = send();
    await nextTurn();
    await session.release();
    await session.release();
    expect(leased()).toBe(1);
    running[0]!.resolve([]);
    await sent;
    await session.release();
    expect(leased()).toBe(0);
  });

  it('goes back unused if it arrives after the release', async () => {
    const { session, send, running, leased } = openSession();
    const sent = send();
    await session.release();
    await expect(sent).rejects.toThrow(QueryRunnerAlreadyReleasedError);
    expect([running.length, leased()]).toEqual([0, 0]);
  });

  it('is taken anew after a pause, while the old one finishes its statement', async () => {
    const { session, send, running, leased } = openSession();
    void send();
    await nextTurn();
    session.pause();
    void send();
    await nextTurn();
    expect([running.length, leased()]).toEqual([2, 2]);
  });

  it('is asked for again after a failure to connect', async () => {
    const { send, connect, running } = openSession();
    connect.mockRejectedValueOnce(new Error('Refused'));
    await expect(send()).rejects.toMatchObject({ code: 'DATA_SOURCE_UNAVAILABLE' });
    void send();
    await nextTurn();
    expect(running).toHaveLength(1);
  });
});
