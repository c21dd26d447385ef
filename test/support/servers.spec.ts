import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type ClusterServer,
  describeEachEngine,
  describeWith,
  type Endpoint,
  type OwnedCluster,
  Relay,
  sharedCluster,
  startCluster,
  startPgBouncer,
  waitFor,
} from './servers';

const idsOn = async (server: Endpoint) =>
  (await server.query('SELECT id FROM note')).map(({ id }) => id);

describeEachEngine('The shared cluster', (engine) => {
  const cluster = sharedCluster(engine);

  it('replicates, and refuses even the superuser a write on the replica', async () => {
    const database = await cluster.createDatabase('shared');
    const sql = 'CREATE TABLE note (id int); INSERT INTO note VALUES (1); SELECT id FROM note';
    expect(await cluster.primary.query(sql, [], { database })).toEqual([{ id: 1 }]);
    await cluster.waitUntilCaughtUp();

    const onReplica = (text: string) => cluster.replica.query(text, [], { database });
    expect(await onReplica('SELECT id FROM note')).toEqual([{ id: 1 }]);
    await expect(onReplica('INSERT INTO note VALUES (2)')).rejects.toThrow(/read-only/);
  });

  it('checks passwords, and gives a new role no privileges', async () => {
    const role = await cluster.createRole('plain');
    const login = { ...role, database: engine === 'postgres' ? 'postgres' : '' };
    const { primary, replica } = cluster;
    const refused = /password authentication failed|Access denied/;

    expect(await replica.query('SELECT 1 AS one', [], login)).toEqual([{ one: 1 }]);
    await expect(primary.query('CREATE DATABASE mine', [], login)).rejects.toThrow(/denied/);
    await expect(primary.query('SELECT 1', [], { ...login, password: 'x' })).rejects.toThrow(
      refused,
    );
    await expect(primary.query('SELECT 1', [], { password: 'x' })).rejects.toThrow(refused);
  });
});

describeEachEngine('A private cluster', (engine) => {
  let cluster: OwnedCluster;

  beforeAll(async () => {
    cluster = await startCluster(engine, { replicas: 2, synchronous: true });
    await cluster.primary.query('CREATE TABLE note (id int); INSERT INTO note VALUES (0)');
  });
  beforeEach(async () => {
    await cluster.primary.query('UPDATE note SET id = 1');
    await cluster.waitUntilCaughtUp();
  });
  afterAll(() => cluster.stop());

  it('holds back a paused replica, and no other, until it is resumed', async () => {
    await cluster.replica.pauseReplay();
    await cluster.primary.query('UPDATE note SET id = 2');
    await cluster.waitUntilCaughtUp();
    expect(await Promise.all(cluster.replicas.map(idsOn))).toEqual([[1], [2]]);

    await cluster.replica.resumeReplay();
    await cluster.replica.waitUntilCaughtUp();
    expect(await idsOn(cluster.replica)).toEqual([2]);
  });

  it.each(['replica', 'primary'] as const)('replicates after the %s restarts', async (name) => {
    await cluster[name].stop();
    await expect(idsOn(cluster[name])).rejects.toMatchObject({ code: 'ECONNREFUSED' });

    await cluster[name].start();
    await cluster.primary.query('UPDATE note SET id = 3');
    await cluster.replica.waitUntilCaughtUp();
    expect(await idsOn(cluster.replica)).toEqual([3]);
  });

  it('holds a commit until the synchronous standby has it', async () => {
    await cluster.replica.stop();
    const commit = cluster.primary.query('UPDATE note SET id = 4').then(() => 'committed');
    expect(await Promise.race([commit, sleep(300, 'waiting')])).toBe('waiting');
    await cluster.replica.start();
    await commit;
  });

  // Last, since it changes the roles.
  it('fails over and back with every commit, and the other servers follow', async () => {
    const other = cluster.replicas[1] as ClusterServer;
    let [primary, standby] = [cluster.primary, cluster.replica];
    for (const id of [10, 20]) {
      await standby.pauseReplay();
      await primary.query(`UPDATE note SET id = ${id}`);
      await other.waitUntilCaughtUp();
      await primary.kill();
      await standby.promote();
      [primary, standby] = [standby, primary];
      await primary.query('UPDATE note SET id = id + 1');
      expect(await idsOn(other)).toEqual([id]);

      await other.follow(primary);
      await standby.rejoin(primary);
      await primary.setSynchronousStandby(standby);
      await primary.query('UPDATE note SET id = id + 1');
      for (const replica of [standby, other]) {
        await replica.waitUntilCaughtUp();
        expect(await idsOn(replica)).toEqual([id + 2]);
        await expect(replica.query('UPDATE note SET id = 0')).rejects.toThrow(/read-only/);
      }
    }
  }, 180_000);
});

describe('A relay', () => {
  it('moves new connections, and passes nothing on a silenced one until it is cut', async () => {
    const accepted: Socket[] = [];
    const servers = ['one', 'two'].map((name) =>
      createServer((socket) => accepted.push(socket.on('data', () => socket.write(name)))),
    );
    for (const server of servers) await once(server.listen(0, '127.0.0.1'), 'listening');
    const [one, two] = servers.map((server) => server.address() as AddressInfo);
    const relay = await new Relay(one!).start();
    const open = () => connect(relay.port, '127.0.0.1');
    const ask = async (socket: Socket) => (socket.write('?'), String(await once(socket, 'data')));
    try {
      const early = open();
      expect(await ask(early)).toBe('one');
      relay.target = two!;
      expect([await ask(early), await ask(open())]).toEqual(['one', 'two']);

      relay.silence();
      early.write('?');
      await waitFor('the byte to be dropped', () => relay.droppedBytes === 1);
      accepted[0]!.destroy();
      expect(await ask(open())).toBe('two');
      expect(early.readyState).toBe('open');
      relay.cut();
      await once(early, 'close');
    } finally {
      relay.stop();
      for (const server of servers) server.close();
    }
  });
});

describeWith(['postgres', 'pgbouncer'], 'PgBouncer', () => {
  it('shares one backend among the clients of a role that was created after it started', async () => {
    const cluster = sharedCluster('postgres');
    const pgbouncer = await startPgBouncer(cluster.primary, { poolSize: 1 });
    try {
      const database = await cluster.createDatabase('pooled');
      const login = { database, ...(await cluster.createRole('pooled')) };
      const sql = 'SELECT pg_backend_pid() AS pid, current_user, current_database()';
      const ask = (as = login) => pgbouncer.query(sql, [], as);

      const [first, ...others] = await Promise.all([ask(), ask(), ask()]);
      expect(first).toMatchObject([{ current_user: login.user, current_database: database }]);
      expect(others).toEqual([first, first]);
      await expect(ask({ ...login, password: 'x' })).rejects.toThrow(/authentication failed/);
    } finally {
      await pgbouncer.remove();
    }
  });
});
